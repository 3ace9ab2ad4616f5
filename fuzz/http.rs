//! The target that compares the direct HTTP path with hyper.

#[path = "../net/tests/parsers/both.rs"]
mod both;

use ::net;

use crate::Target;

/// An input's first two bytes say where the rest is cut.
pub(crate) fn parsers() -> (Vec<Vec<u8>>, Target) {
    let seeds = [
        "GET /rooms/A?wait=1 HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, close\r\n\r\n",
        "POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}\r\nHEAD / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
        "PUT http://a/b HTTP/1.1\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
        "GET / HTTP/1.1\nUpgrade: websocket\nContent-Length: 1\nContent-Length: 1\n\na",
    ];
    let server = both::Server::start();
    let target = move |input: &[u8]| {
        if let Some((cuts, input)) = input.split_first_chunk::<2>() {
            assert_eq!(server.send(input, &cuts.map(usize::from)), both::through_hyper(input));
        }
    };
    (seeds.map(|seed| format!("\x05\x20{seed}").into()).into(), Box::new(target))
}
