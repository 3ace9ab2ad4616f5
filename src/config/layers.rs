//! Builds the settings from defaults, a file, the environment and flags. Later ones win.
//!
//! Values are applied one at a time to a tree of the defaults, so an error names its own key and
//! where it was set, and the defaults are the list of the keys that exist.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde_json::Value;
use toml::de::DeTable;

use super::Config;
use crate::settings::read_text;

const PREFIX: &str = "SWITCHBOARD_";

/// The variables that the signaling specification names.
const ALIASES: [(&str, &str); 8] = [
    ("ROOM_TTL_OPEN", "signaling.room_ttl_open_secs"),
    ("ROOM_TTL_JOINED", "signaling.room_ttl_joined_secs"),
    ("ROOM_TTL_PAIRED", "signaling.room_ttl_paired_secs"),
    ("ROOM_TTL_CLOSED", "signaling.room_ttl_closed_secs"),
    ("ICE_TTL", "signaling.ice_ttl_secs"),
    ("MAX_ROOM_WRITES_PER_5M", "signaling.max_room_writes_per_5m"),
    ("TURNSTILE_SECRET", "signaling.turnstile.secret"),
    ("ALLOWED_ORIGINS", "net.allowed_origins"),
];

/// What `--dev` changes, unless something else sets it.
const DEV_DEFAULTS: [(&str, &str); 6] = [
    ("leases.allow_private_endpoints", "true"),
    ("gateway.auth", "open"),
    ("mailbox.auth", "open"),
    ("turn.enabled", "true"),
    ("peerjs.enabled", "true"),
    ("y_webrtc.enabled", "true"),
];

/// The caps whose defaults are for each whole gibibyte of `memory.limit_bytes`, and for at least one.
const GROWING_CAPS: [&str; 13] = [
    "net.max_connections",
    "net.max_waiters",
    "signaling.max_rooms",
    "signaling.max_memory_bytes",
    "peerjs.max_peers",
    "y_webrtc.max_subscriptions",
    "leases.max_challenges",
    "leases.max_sessions",
    "gateway.max_sessions",
    "gateway.max_conversations",
    "gateway.max_memberships",
    "parley.max_rooms",
    "parley.max_participants",
];

/// Where settings come from.
#[derive(Default)]
pub(crate) struct Sources {
    pub(crate) file: Option<PathBuf>,
    pub(crate) environment: Vec<(String, String)>,
    /// The flag as the user would know it, a key and a value.
    pub(crate) flags: Vec<(&'static str, String, String)>,
}

impl Sources {
    pub(crate) fn load(&self) -> Result<Config> {
        let (asked, places) = self.over(&[], 1)?;
        let (mut config, _) =
            self.over(if asked.dev { &DEV_DEFAULTS } else { &[] }, (asked.memory_limit() >> 30).max(1))?;
        config.turn.is_implied = asked.dev && !asked.turn.enabled;
        config.net.is_max_connections_given = places.iter().any(|(key, _)| key == "net.max_connections");
        let Err(error) = config.validate() else { return Ok(config) };
        let place_of = |word: &str| places.iter().rfind(|(key, _)| key == word);
        Err(match error.to_string().split(' ').find_map(place_of) {
            Some((_, place)) => error.context(place.clone()),
            None => error,
        })
    }

    /// Also gives each key that was set, and where.
    fn over(&self, defaults: &[(&str, &str)], gibibytes: u64) -> Result<(Config, Vec<(String, String)>)> {
        let (mut tree, mut places) = (Tree(serde_json::to_value(Config::default())?), Vec::new());
        for key in GROWING_CAPS {
            let cap = tree.slot(key)?;
            *cap = cap.as_u64().map(|each| each.saturating_mul(gibibytes)).into();
        }
        for (key, text) in defaults {
            tree.set_text(key, text)?;
        }
        if let Some(path) = &self.file {
            let lines = tree.set_file(&read_text(path)?).with_context(|| path.display().to_string())?;
            places.extend(
                lines.into_iter().map(|(key, line)| (key, format!("{}: line {line}", path.display()))),
            );
        }
        let variables = self.variables(&tree).into_iter();
        let variables =
            variables.map(|(name, key, text)| (format!("environment variable {name}"), key, text));
        let flags = self.flags.iter().map(|(flag, key, text)| (flag.to_string(), key.clone(), &text[..]));
        for (place, key, text) in variables.chain(flags) {
            tree.set_text(&key, text).context(place.clone())?;
            places.push((key, place));
        }
        Ok((Config::deserialize(&tree.0)?, places))
    }

    /// The variables that are settings, with their keys. Our own names win over the aliases.
    fn variables(&self, tree: &Tree) -> Vec<(&str, String, &str)> {
        let set = self.environment.iter().filter(|(_, text)| !text.is_empty());
        let aliased = set.clone().filter_map(|(name, text)| {
            ALIASES
                .iter()
                .find(|(alias, _)| alias == name)
                .map(|(_, key)| (&name[..], (*key).to_owned(), &text[..]))
        });
        let prefixed = set.filter_map(|(name, text)| {
            let key = name.strip_prefix(PREFIX)?.to_ascii_lowercase().replace("__", ".");
            // Other tools use the prefix too: Kubernetes sets SWITCHBOARD_PORT for a service of this name.
            let is_ours = key.contains('.') || tree.keys().iter().any(|known| known.replace('.', "_") == key);
            is_ours.then_some((&name[..], key, &text[..]))
        });
        aliased.chain(prefixed).collect()
    }
}

struct Tree(Value);

impl Tree {
    fn keys(&self) -> Vec<String> {
        fn walk(prefix: &str, value: &Value) -> Vec<String> {
            match value.as_object() {
                Some(table) => {
                    table.iter().flat_map(|(key, value)| walk(&format!("{prefix}{key}."), value)).collect()
                }
                None => vec![prefix.trim_end_matches('.').to_owned()],
            }
        }
        walk("", &self.0)
    }

    fn slot(&mut self, key: &str) -> Result<&mut Value> {
        let pointer = format!("/{}", key.replace('.', "/"));
        let keys = self.keys();
        if !keys.iter().any(|known| known == key) {
            let in_another_table = |known: &str| known.rsplit('.').next() == key.rsplit('.').next();
            let distance = |known: &&String| {
                strsim::damerau_levenshtein(known, key).min(if in_another_table(known) { 4 } else { 99 })
            };
            let nearest = keys.iter().min_by_key(distance).expect("there are settings");
            bail!("there is no setting `{}`; did you mean `{nearest}`?", key.escape_debug());
        }
        Ok(self.0.pointer_mut(&pointer).expect("the key is in the tree"))
    }

    /// Sets `key` to the first of `readings` that it can take. An error is about the first.
    fn set(&mut self, key: &str, readings: impl IntoIterator<Item = Value>) -> Result<()> {
        let mut first_error = None;
        for reading in readings {
            *self.slot(key)? = reading;
            match Config::deserialize(&self.0) {
                Ok(_) => return Ok(()),
                Err(error) => first_error.get_or_insert(error),
            };
        }
        let error = first_error.expect("there is a reading").to_string();
        // The value is left out, since it may be a secret.
        let expected = error.rfind("expected ").map_or(&error[..], |at| &error[at..]);
        let plain = ["u16", "u32", "u64", "usize"].iter().any(|kind| expected.ends_with(kind));
        bail!(
            "`{key}`: {}",
            if plain { "expected a whole number that is not negative or too large" } else { expected }
        )
    }

    /// Reads `text` as TOML, else as a string, and for a list as one with commas.
    fn set_text(&mut self, key: &str, text: &str) -> Result<()> {
        let as_toml = text.parse::<toml::Value>().ok().and_then(|value| serde_json::to_value(value).ok());
        let others = self.readings(key, text)?;
        self.set(key, as_toml.into_iter().chain(others))
    }

    /// What `text` may mean, where the setting `key` is a list, a switch, a number or one of a few words.
    fn readings(&mut self, key: &str, text: &str) -> Result<Vec<Value>> {
        let word = text.trim().to_ascii_lowercase();
        Ok(match self.slot(key)? {
            Value::Array(_) => vec![text.split(',').map(str::trim).filter(|item| !item.is_empty()).collect()],
            Value::Bool(_) if ["true", "yes", "on", "1"].contains(&&word[..]) => vec![true.into()],
            Value::Bool(_) if ["false", "no", "off", "0"].contains(&&word[..]) => vec![false.into()],
            _ => [Some(text.into()), word.parse::<u64>().ok().map(Value::from), Some(word.into())]
                .into_iter()
                .flatten()
                .collect(),
        })
    }

    /// Gives each key that it set, with its line.
    fn set_file(&mut self, text: &str) -> Result<Vec<(String, usize)>> {
        let line = |offset: usize| text.as_bytes()[..offset].split(|&byte| byte == b'\n').count();
        // The library's own rendering quotes the line, which may hold a secret.
        let syntax = |error: toml::de::Error| {
            anyhow!("line {}: {}", line(error.span().map_or(0, |span| span.start)), error.message())
        };
        let places = DeTable::parse(text).map_err(syntax)?;
        let values = serde_json::to_value(text.parse::<toml::Table>().map_err(syntax)?)?;
        let (mut tables, mut lines) = (vec![(String::new(), places.get_ref(), &values)], Vec::new());
        while let Some((prefix, places, values)) = tables.pop() {
            for (name, place) in places {
                let (key, value) = (format!("{prefix}{}", name.get_ref()), &values[name.get_ref().as_ref()]);
                match place.get_ref().as_table() {
                    Some(inner) => tables.push((format!("{key}."), inner, value)),
                    None => {
                        let line = line(name.span().start);
                        let mut set = || {
                            let others = value.as_str().map(|text| self.readings(&key, text)).transpose()?;
                            self.set(&key, [value.clone()].into_iter().chain(others.into_iter().flatten()))
                        };
                        set().with_context(|| format!("line {line}"))?;
                        lines.push((key, line));
                    }
                }
            }
        }
        Ok(lines)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(file: &str, environment: &[(&str, &str)], sets: &[(&str, &str)]) -> Result<Config, String> {
        let path = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&path, file).unwrap();
        let sources = Sources {
            file: Some(path.path().into()),
            environment: environment.iter().map(|&(name, text)| (name.into(), text.into())).collect(),
            flags: sets.iter().map(|&(key, text)| ("--set", key.into(), text.into())).collect(),
        };
        sources.load().map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn later_sources_win() {
        let file = "[signaling]\nroom_ttl_open_secs = 1\nroom_ttl_joined_secs = 1\nroom_ttl_paired_secs = 1\nice_ttl_secs = 1";
        let environment = [
            ("SWITCHBOARD_SIGNALING__ICE_TTL_SECS", "4"),
            ("ICE_TTL", "2"),
            ("ROOM_TTL_JOINED", "2"),
            ("ROOM_TTL_PAIRED", "2"),
            ("SWITCHBOARD_PORT", "tcp://10.0.0.1:80"),
        ];
        let got = load(file, &environment, &[("signaling.room_ttl_paired_secs", "3")]).unwrap().signaling;
        let got =
            [got.room_ttl_open_secs, got.room_ttl_joined_secs, got.room_ttl_paired_secs, got.ice_ttl_secs];
        assert_eq!(got.map(|secs| secs.0), [1, 2, 3, 4]);
    }

    #[test]
    fn text_is_read_as_the_setting_needs() {
        let origins = [("ALLOWED_ORIGINS", "https://A.example/, http://b.example:80")];
        let config =
            load("", &origins, &[("admin.token", "12345"), ("net.trusted_proxies", "['::1']")]).unwrap();
        assert_eq!(config.admin.token.unwrap().expose(), "12345");
        assert_eq!(
            serde_json::to_string(&config.net.allowed_origins).unwrap(),
            r#"["https://a.example","http://b.example"]"#
        );
        assert_eq!(config.net.trusted_proxies[0].0.to_string(), "::1/128");
    }

    #[test]
    fn a_setting_is_honoured_or_refused_with_a_hint_however_it_is_supplied() {
        let spellings = [
            ("log.level", "INFO", "info"),
            ("listen", "localhost:8080", "127.0.0.1:8080"),
            ("turn.enabled", "True", "true"),
            ("peerjs.enabled", "yes", "true"),
            ("cores", "2", "2"),
            ("net.trusted_proxies", "10.0.0.1", "[10.0.0.1/32]"),
            ("gateway.id", "Kept", "Kept"),
        ];
        for (key, text, meant) in spellings {
            let variable = format!("{PREFIX}{}", key.replace('.', "__").to_uppercase());
            for config in [
                load(&format!("{key} = '{text}'"), &[], &[]),
                load("", &[(&variable, text)], &[]),
                load("", &[], &[(key, text)]),
            ] {
                let mut tree = Tree(serde_json::to_value(config.unwrap()).unwrap());
                assert_eq!(tree.slot(key).unwrap().to_string().replace('"', ""), meant);
            }
        }
        for refused in [load("listen = 8080", &[], &[]), load("", &[], &[("listen", ":8080")])] {
            assert!(refused.err().unwrap().contains("such as \"127.0.0.1:8080\""));
        }
    }

    #[test]
    fn a_mistake_names_its_key_and_place_and_never_a_value() {
        let error = |file| load(file, &[], &[]).err().unwrap();
        let unknown = error("\n[leases]\nlease_ttl_sec = 5");
        assert!(unknown.ends_with(
            "line 3: there is no setting `leases.lease_ttl_sec`; did you mean `leases.lease_ttl_secs`?"
        ));
        assert!(error("[log]\nformat = 'xml'").ends_with("line 2: `log.format`: expected `text` or `json`"));
        assert!(error("dev = false\ncores = 0").ends_with("line 2: cores must be from 1 to 256"));
        assert!(error("[tls]\n\nkey = 'k'").ends_with("line 3: tls.cert and tls.key must be set together"));
        assert!(error("allowed_origins = []").ends_with("did you mean `net.allowed_origins`?"));
        for leaky in [error("[admin]\ntoken = 987654321"), error("[admin]\ntoken = \"987654321")] {
            assert!(leaky.contains("line 2") && !leaky.contains("987654321"), "{leaky}");
        }
        let variable = load("", &[("SWITCHBOARD_LOG_FORMAT", "json")], &[]).err().unwrap();
        assert!(variable.contains("SWITCHBOARD_LOG_FORMAT") && variable.ends_with("`log.format`?"));
    }

    #[test]
    fn development_mode_changes_defaults_only_and_stays_on_loopback() {
        assert!(load("dev = true", &[], &[]).unwrap().leases.allow_private_endpoints);
        assert!(
            !load("dev = true", &[], &[("leases.allow_private_endpoints", "false")])
                .unwrap()
                .leases
                .allow_private_endpoints
        );
        assert!(load("dev = true\nlisten = '0.0.0.0:1'", &[], &[]).err().unwrap().contains("loopback"));
    }

    #[test]
    fn default_caps_grow_with_memory_and_given_ones_do_not() {
        let caps = |limit: u64| {
            let config =
                load("signaling.max_rooms = 5", &[], &[("memory.limit_bytes", &limit.to_string())]).unwrap();
            (config.net.max_connections, config.signaling.max_rooms)
        };
        assert_eq!([64 << 20, 1 << 30, 17 << 29].map(caps), [(16_384, 5), (16_384, 5), (131_072, 5)]);
    }

    #[test]
    fn the_manual_lists_every_setting() {
        let manual = include_str!("../../docs/configuration.md");
        let keys = Tree(serde_json::to_value(Config::default()).unwrap()).keys();
        let missing: Vec<_> = keys.iter().filter(|key| !manual.contains(&format!("`{key}`"))).collect();
        assert!(missing.is_empty(), "{missing:?}");
    }
}
