//! Recognises the usual reasons for which a body is not JSON in UTF-8.

/// Why `body` cannot be read, if that is plain from its start or from the request's headers.
pub(super) fn cause(body: &[u8], request: &net::Request) -> Option<&'static str> {
    let has = |name, start: &str| {
        request.header(name).is_some_and(|value| value.to_ascii_lowercase().starts_with(start))
    };
    Some(match body {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
            "it is in UTF-16, and must be in UTF-8"
        }
        // Whatever the headers say, a body that may be JSON is tried.
        [] | [b'{' | b' ' | b'\t' | b'\r' | b'\n', ..] | [0xef, 0xbb, 0xbf, ..] => return None,
        [0x1f, 0x8b, ..] => "it is compressed with gzip, and no Content-Encoding is supported",
        _ if ["gzip", "deflate", "br", "zstd"].iter().any(|coding| has("content-encoding", coding)) => {
            "it is compressed, and no Content-Encoding is supported"
        }
        [b'\'', ..] => "it is inside single quotes, which the Windows command prompt does not remove",
        [b'"', b'{', ..] => "it is a string that holds JSON, so it has been encoded twice",
        _ if body == b"[object Object]" => "it is `[object Object]`: use JSON.stringify",
        _ if has("content-type", "multipart/")
            || (has("content-type", "application/x-www-form") && body.contains(&b'=')) =>
        {
            "it is a form, by its Content-Type, and must be JSON"
        }
        _ => return None,
    })
}
