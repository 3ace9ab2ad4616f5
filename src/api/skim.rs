//! Checks that a message is one JSON object, and finds some of its fields. No tree is built, and nothing is unescaped.

use std::borrow::Cow;
use std::fmt;

use jiter::Jiter;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// The JSON of each field that was asked for, unless it is absent or null.
type Fields<'a, const N: usize> = [Option<&'a str>; N];

/// The fields of these `names`. `None` if `text` is not an object, or has one of them twice.
pub(crate) fn fields<'a, const N: usize>(text: &'a str, names: [&str; N]) -> Option<Fields<'a, N>> {
    // jiter is up to four times as fast, but refuses deep nesting and lone surrogates, which JavaScript can write.
    let found = with_jiter(text, names).or_else(|| with_serde(text, names))?;
    Some(found.map(|value| value.filter(|value| *value != "null")))
}

/// The text of a value that [`fields`] has found, if that is a string.
pub(crate) fn string(json: &str) -> Option<Cow<'_, str>> {
    let inside = json.strip_prefix('"')?.strip_suffix('"')?;
    if inside.contains('\\') { serde_json::from_str(json).ok().map(Cow::Owned) } else { Some(inside.into()) }
}

fn with_jiter<'a, const N: usize>(text: &'a str, names: [&str; N]) -> Option<Fields<'a, N>> {
    let (mut reader, mut found) = (Jiter::new(text.as_bytes()), [None; N]);
    let position = |key: &str| names.iter().position(|name| *name == key);
    let mut next = reader.next_object().ok()?.map(position);
    while let Some(wanted) = next {
        let (kind, start) = (reader.peek().ok()?, reader.current_index());
        reader.known_skip(kind).ok()?;
        if wanted.is_some_and(|at| found[at].replace(&text[start..reader.current_index()]).is_some()) {
            return None;
        }
        next = reader.next_key().ok()?.map(position);
    }
    reader.finish().ok().map(|()| found)
}

fn with_serde<'a, const N: usize>(text: &'a str, names: [&str; N]) -> Option<Fields<'a, N>> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let found = reader.deserialize_map(Wanted(names)).ok()?;
    reader.end().ok().map(|()| found)
}

struct Wanted<'n, const N: usize>([&'n str; N]);

impl<'a, const N: usize> Visitor<'a> for Wanted<'_, N> {
    type Value = Fields<'a, N>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut object: M) -> Result<Self::Value, M::Error> {
        #[derive(Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);
        let mut found = [None; N];
        while let Some((Key(key), value)) = object.next_entry::<_, &RawValue>()? {
            let wanted = self.0.iter().position(|name| *name == key);
            if wanted.is_some_and(|at| found[at].replace(value.get()).is_some()) {
                return Err(serde::de::Error::custom("a field is repeated"));
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn fields_are_found_as_they_were_written() {
        let text = r#" {"x":{"a":1}, "\u0061" : [1e400, "é"] ,"b":null} "#;
        assert_eq!(fields(text, ["a", "b", "c"]), Some([Some(r#"[1e400, "é"]"#), None, None]));
    }

    #[test]
    fn lone_surrogates_and_deep_nesting_are_json_too() {
        for value in [r#""\ud800""#.to_owned(), "[".repeat(100_000) + &"]".repeat(100_000)] {
            assert_eq!(fields(&format!(r#"{{"a":{value}}}"#), ["a"]), Some([Some(&*value)]));
        }
    }

    #[test]
    fn anything_but_one_object_with_each_wanted_field_once_is_refused() {
        for text in
            ["", "[]", "{", "{}{}", r#"{"a":NaN}"#, r#"{"x":01}"#, r#"{"a":null,"a":2}"#, "{\"x\":\"\n\"}"]
        {
            assert_eq!(fields(text, ["a"]), None, "{text}");
        }
        assert_eq!(fields(r#"{"x":1,"x":2}"#, ["a"]), Some([None]));
    }

    #[test]
    fn only_a_string_has_text() {
        let texts = [r#""a""#, r#""\u0061\"""#, r#""\ud800""#, "1", r#"["a"]"#].map(string);
        assert_eq!(texts, [Some("a".into()), Some("a\"".into()), None, None, None]);
    }

    fn json() -> impl Strategy<Value = String> {
        let scalar = r#"null|true|-?(0|[1-9][0-9]{0,30})(\.[0-9])?(e-?[0-9]{1,3})?|"([ -!#-\[é]{0,20}|\\[n"\\]|\\u00e9){0,3}""#;
        scalar.prop_recursive(3, 12, 3, |value| {
            prop_oneof![
                prop::collection::vec(value.clone(), 0..3)
                    .prop_map(|items| format!("[{}]", items.join(" ,"))),
                object(value),
            ]
        })
    }

    fn object(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
        let entry = (r#" ?"([a-f]|\\u0061)" ?: ?"#, value).prop_map(|(key, value)| key + &value);
        prop::collection::vec(entry, 0..4).prop_map(|entries| format!("{{{} }}", entries.join(",")))
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, ..crate::seeded() })]

        #[test]
        fn both_parsers_agree_on_an_object_and_on_any_small_change_to_it(
            mut text in object(json()),
            change in proptest::option::weighted(0.7, (any::<prop::sample::Index>(), r#"[\x00\t\x0c "\\,:{}\[\]0e.+-]?"#)),
        ) {
            if let Some((index, other)) = change {
                let (at, old) = *index.get(&Vec::from_iter(text.char_indices()));
                text.replace_range(at..at + old.len_utf8(), &other);
            }
            prop_assert_eq!(with_jiter(&text, ["a", "b"]), with_serde(&text, ["a", "b"]));
        }
    }
}
