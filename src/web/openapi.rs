//! Joins the parts of the OpenAPI document. Each protocol keeps its own beside its routes.

use serde_json::Value;

use super::{Asset, with_slashes};
use crate::api::{PublicUrl, json};

pub(super) const PATH: &str = "/openapi.json";

/// The document for these parts, and for the files that are served.
pub(super) fn document(parts: &[&str], assets: &[Asset], public_url: Option<&PublicUrl>) -> Vec<u8> {
    let parse = |part: &str| serde_json::from_str(part).expect("the parts are JSON");
    let mut whole: Value = parse(include_str!("openapi.json"));
    whole["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    for (path, content_type, _) in assets {
        let mut file = whole["paths"][PATH].clone();
        file["get"]["summary"] = "A file of the pages and browser modules".into();
        file["get"]["responses"]["200"]["content"] =
            Value::from_iter([(*content_type, parse(r#"{"schema": {}}"#))]);
        whole["paths"][*path] = file;
    }
    for (path, _) in with_slashes(assets) {
        whole["paths"][path] = parse(
            r#"{"get": {"tags": ["Server"], "summary": "The same page without the slash", "responses": {"308": {"description": "Moved"}}}}"#,
        );
    }
    parts.iter().for_each(|part| merge(&mut whole, parse(part)));
    for (path, operations) in whole["paths"].as_object_mut().into_iter().flatten() {
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            let id = operation_id(operation["tags"][0].as_str().unwrap_or_default(), method, path);
            operation
                .as_object_mut()
                .expect("an operation is an object")
                .entry("operationId")
                .or_insert(id.into());
        }
    }
    if let Some(PublicUrl(url)) = public_url {
        whole["servers"] = Value::from_iter([Value::from_iter([("url", &url[..])])]);
    }
    json::render(&whole)
}

/// `POST /rooms/{code}/join` of Signaling is `signalingPostRoomsByCodeJoin`. Generated clients name their functions after it.
fn operation_id(tag: &str, method: &str, path: &str) -> String {
    let path =
        path.trim_start_matches("/v1/").replace('{', "by/") + if path.ends_with('/') { "index" } else { "" };
    let words = [method]
        .into_iter()
        .chain(path.split(|letter: char| !letter.is_ascii_alphanumeric()))
        .filter(|word| !word.is_empty());
    words.fold(tag.to_ascii_lowercase(), |id, word| id + &word[..1].to_ascii_uppercase() + &word[1..])
}

fn merge(whole: &mut Value, part: Value) {
    match (whole, part) {
        (Value::Object(whole), Value::Object(part)) => {
            part.into_iter().for_each(|(key, value)| merge(whole.entry(key).or_insert(Value::Null), value));
        }
        (whole, part) => *whole = part,
    }
}
