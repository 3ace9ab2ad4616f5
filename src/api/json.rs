//! Reads a JSON body field by field, borrowing its strings from the request's buffer.
//!
//! Each protocol has its own error for each field, so fields are asked for one at a time, and a
//! failure says which. Unknown fields are ignored, and of a repeated key the last counts.

use std::cell::{Cell, RefCell};

use simd_json::{Buffers, Node, StaticNode, Tape};

use super::Refusal;
pub(crate) use super::render::{Long, Verbatim, assemble_into, extend_into, render, render_into};
use crate::shard::Literal;

const MAX_DEPTH: usize = 32;
/// Up to this size, bodies share one thread's scratch space.
const SHARED_BYTES: usize = 256 * 1024;
/// Room for this many values is kept for the next body.
const MAX_SPARE_NODES: usize = 1024;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

thread_local! {
    static SCRATCH: RefCell<Buffers> = RefCell::new(Buffers::with_max_depth(4096, MAX_DEPTH));
    static SPARE_NODES: Cell<Vec<Node<'static>>> = const { Cell::new(Vec::new()) };
}

/// A parsed JSON object.
pub(crate) struct Json<'a>(Tape<'a>);

impl<'a> Json<'a> {
    /// Parses `bytes`, unescaping its strings in place.
    pub(crate) fn parse(bytes: &'a mut [u8]) -> Result<Self, Refusal> {
        let start = if bytes.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        let bytes = &mut bytes[start..];
        let mut json = Self(Tape(SPARE_NODES.take()).reset());
        let parsed = if bytes.len() <= SHARED_BYTES {
            SCRATCH.with_borrow_mut(|scratch| simd_json::fill_tape(bytes, scratch, &mut json.0))
        } else {
            let mut scratch = Buffers::with_max_depth(bytes.len(), MAX_DEPTH);
            simd_json::fill_tape(bytes, &mut scratch, &mut json.0)
        };
        match parsed {
            Ok(()) if matches!(json.0.0.first(), Some(Node::Object { .. })) => Ok(json),
            Err(error) if *error.error() == simd_json::ErrorType::InvalidUtf8 => {
                Err(Refusal::Unreadable("it is not in UTF-8. It may be in Latin-1 or Windows-1252"))
            }
            _ => Err(Refusal::NotJson),
        }
    }

    pub(crate) fn root(&self) -> Object<'_> {
        Object(&self.0.0[1..])
    }

    /// See [`Object::get`].
    pub(crate) fn get<'t, T: FromJson<'t>>(&'t self, field: &'static str) -> Result<T, BadField> {
        self.root().get(field)
    }
}

impl Drop for Json<'_> {
    fn drop(&mut self) {
        if self.0.0.capacity() <= MAX_SPARE_NODES {
            SPARE_NODES.set(Tape(std::mem::take(&mut self.0.0)).reset().0);
        }
    }
}

/// Any JSON value: its node, and the nodes of whatever is in it.
#[derive(Clone, Copy)]
pub(crate) struct Value<'t>(&'t [Node<'t>]);

/// Splits a run of nodes into the values that it holds.
fn values<'t>(mut nodes: &'t [Node<'t>]) -> impl Iterator<Item = Value<'t>> {
    std::iter::from_fn(move || {
        let inside = match nodes.first()? {
            Node::Object { count, .. } | Node::Array { count, .. } => *count,
            _ => 0,
        };
        nodes.split_off(..=inside).map(Value)
    })
}

impl<'t> Value<'t> {
    pub(crate) fn read<T: FromJson<'t>>(self) -> Option<T> {
        T::from_json(self)
    }
}

/// A JSON object: its keys and values in turn.
#[derive(Clone, Copy)]
pub(crate) struct Object<'t>(&'t [Node<'t>]);

impl<'t> Object<'t> {
    /// The value of `field`. Ask for an `Option` if it may be absent or null.
    pub(crate) fn get<T: FromJson<'t>>(self, field: &'static str) -> Result<T, BadField> {
        let found = self.entries().filter(|(key, _)| *key == field).last();
        let value = found.map_or(Value(&[Node::Static(StaticNode::Null)]), |(_, value)| value);
        value.read().ok_or_else(|| BadField { field, expected: T::expected(), missing: found.is_none() })
    }

    pub(crate) fn entries(self) -> impl Iterator<Item = (&'t str, Value<'t>)> {
        let mut values = values(self.0);
        std::iter::from_fn(move || Some((values.next()?.read()?, values.next()?)))
    }
}

/// A field that is missing or is not what it should be. It never holds the client's text.
#[derive(
    Clone, Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[error("`{field}` {} {expected}", if *.missing { "is missing; it must be" } else { "must be" })]
pub(crate) struct BadField {
    #[rkyv(with = Literal)]
    pub(crate) field: &'static str,
    pub(crate) expected: String,
    pub(crate) missing: bool,
}

impl BadField {
    pub(crate) fn new(field: &'static str, expected: impl Into<String>) -> Self {
        Self { field, expected: expected.into(), missing: false }
    }
}

/// A type that a JSON value can be read as.
pub(crate) trait FromJson<'t>: Sized {
    /// Completes "it must be …".
    fn expected() -> String;
    fn from_json(value: Value<'t>) -> Option<Self>;
}

/// Implements [`FromJson`] for a type that is parsed from a string.
macro_rules! from_json_string {
    ($type:ty, $expected:expr, $parse:expr) => {
        impl<'t> $crate::api::json::FromJson<'t> for $type {
            fn expected() -> String {
                $expected.into()
            }

            fn from_json(value: $crate::api::json::Value<'t>) -> Option<Self> {
                value.read::<&str>().and_then($parse)
            }
        }
    };
}
pub(crate) use from_json_string;

macro_rules! from_json_node {
    ($($type:ty, $expected:expr, $nodes:pat => $read:expr;)+) => {$(
        impl<'t> FromJson<'t> for $type {
            fn expected() -> String {
                $expected.into()
            }

            fn from_json(value: Value<'t>) -> Option<Self> {
                if let $nodes = value.0 { $read } else { None }
            }
        }
    )+};
}

from_json_node! {
    &'t str, "a string", [Node::String(text)] => Some(*text);
    bool, "true or false", [Node::Static(StaticNode::Bool(flag))] => Some(*flag);
    Object<'t>, "an object", [Node::Object { .. }, inside @ ..] => Some(Object(inside));
    f64, "a number", [Node::Static(node)] => number(node);
    i64, "an integer", [Node::Static(node)] => integer(node)?.try_into().ok();
    u64, "an integer that is not negative", [Node::Static(node)] => integer(node)?.try_into().ok();
    u32, "an integer from 0 to 4294967295", [Node::Static(node)] => integer(node)?.try_into().ok();
    u16, "an integer from 0 to 65535", [Node::Static(node)] => integer(node)?.try_into().ok();
}

from_json_string!(uuid::Uuid, "a UUID", |text| text.parse().ok());

fn number(node: &StaticNode) -> Option<f64> {
    match *node {
        StaticNode::F64(number) => Some(number),
        _ => integer(node).map(|integer| integer as f64),
    }
}

/// Some languages write every number with a fraction, so `3.0` counts.
fn integer(node: &StaticNode) -> Option<i128> {
    match *node {
        StaticNode::U64(number) => Some(number.into()),
        StaticNode::I64(number) => Some(number.into()),
        StaticNode::F64(number) if number.fract() == 0.0 => Some(number as i128),
        _ => None,
    }
}

impl<'t, T: FromJson<'t>> FromJson<'t> for Option<T> {
    fn expected() -> String {
        T::expected()
    }

    fn from_json(value: Value<'t>) -> Option<Self> {
        if let [Node::Static(StaticNode::Null)] = value.0 { Some(None) } else { value.read().map(Some) }
    }
}

impl<'t, T: FromJson<'t>> FromJson<'t> for Vec<T> {
    fn expected() -> String {
        format!("a list, in which each item is {}", T::expected())
    }

    fn from_json(value: Value<'t>) -> Option<Self> {
        let [Node::Array { .. }, inside @ ..] = value.0 else { return None };
        values(inside).map(Value::read).collect()
    }
}

/// A string of 1 to `MAX` characters, none of them a control character.
#[derive(Clone, Copy)]
pub(crate) struct Label<'t, const MAX: usize>(pub(crate) &'t str);

impl<'t, const MAX: usize> FromJson<'t> for Label<'t, MAX> {
    fn expected() -> String {
        format!("a string of 1 to {MAX} characters, with no control characters")
    }

    fn from_json(value: Value<'t>) -> Option<Self> {
        let fits =
            |text: &&str| (1..=MAX).contains(&text.chars().count()) && !text.contains(char::is_control);
        value.read().filter(fits).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn field<T: for<'t> FromJson<'t>>(text: &str) -> Result<T, BadField> {
        Json::parse(&mut text.as_bytes().to_vec()).unwrap().get("a")
    }

    #[test]
    fn fields_are_found_past_nested_values_and_the_last_repeat_wins() {
        assert_eq!(field(r#"{"a":1,"b":{"a":2,"c":[{"a":3},[]]},"a":4,"d":{}}"#), Ok(4u64));
        assert_eq!(field("\u{feff}{\"\\u0061\": [1, 2.0]}"), Ok(vec![1u16, 2]));
    }

    #[test]
    fn absent_null_and_mistyped_fields_differ() {
        assert_eq!(field::<Option<u16>>(r#"{"a":null}"#), Ok(None));
        assert_eq!(field::<Option<u16>>("{}"), Ok(None));
        assert!(field::<u16>("{}").unwrap_err().missing);
        for bad in ["65536", "-1", "1.5", "\"1\"", "true", "1e400", "99999999999999999999999"] {
            let mut text = format!(r#"{{"a":{bad}}}"#).into_bytes();
            assert!(!Json::parse(&mut text).is_ok_and(|json| json.get::<Option<u16>>("a").is_ok()), "{bad}");
        }
    }

    #[test]
    fn anything_but_one_shallow_object_is_refused() {
        let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(40), "]".repeat(40));
        let texts =
            ["", " ", "[]", "1", "null", "{", "{}x", "{}{}", r#"{"a":"\ud800"}"#, r#"{"a":"\udc00"}"#, &deep];
        for bytes in texts.map(str::as_bytes).into_iter().chain([&b"{\"a\":\"\xff\"}"[..], b"{\"a\":\"\n\"}"])
        {
            assert!(Json::parse(&mut bytes.to_vec()).is_err(), "{:?}", String::from_utf8_lossy(bytes));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_survives_however_it_is_escaped(text in proptest::collection::vec(any::<char>(), 0..80)) {
            let text: String = text.into_iter().collect();
            let escaped: String = text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect();
            for literal in [serde_json::to_string(&text).unwrap(), format!("\"{escaped}\"")] {
                let mut body = format!(r#"{{"a":{literal}}}"#).into_bytes();
                let json = Json::parse(&mut body).unwrap();
                prop_assert_eq!(json.get::<&str>("a").unwrap(), &text);
            }
        }
    }
}
