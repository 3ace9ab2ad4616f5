//! The flags that make up the settings.

use std::path::PathBuf;

use anyhow::Result;

use crate::config::{Config, Sources};

#[derive(clap::Args)]
pub(super) struct SettingsArgs {
    /// For a first try: loopback only, open authentication, and an admin token is printed
    #[arg(long)]
    dev: bool,
    /// Where to listen [default: 127.0.0.1:8787]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<String>,
    /// Where keys and data are kept [default: ./data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// How many threads serve [default: one for each CPU]
    #[arg(long, value_name = "N")]
    cores: Option<String>,
    /// The I/O driver [default: auto]
    #[arg(long, value_parser = ["auto", "uring", "epoll"], ignore_case = true)]
    io: Option<String>,
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Set one setting. The value is read as TOML, else as a string
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().into(), value.trim().into()))
        .ok_or("expected KEY=VALUE")
}

impl SettingsArgs {
    pub(super) fn load(self) -> Result<Config> {
        let named = [
            ("--dev", "dev", self.dev.then(|| "true".into())),
            ("--listen", "listen", self.listen),
            ("--data-dir", "data_dir", self.data_dir),
            ("--cores", "cores", self.cores),
            ("--io", "io", self.io),
        ];
        let named = named.into_iter().filter_map(|(flag, key, value)| Some((flag, key.into(), value?)));
        let flags = named.chain(self.set.into_iter().map(|(key, value)| ("--set", key, value))).collect();
        let mut environment = Vec::new();
        for (name, value) in std::env::vars_os() {
            match (name.to_string_lossy().into_owned(), value.into_string()) {
                (name, Ok(value)) => environment.push((name, value)),
                (name, Err(_)) => anyhow::ensure!(
                    !name.starts_with("SWITCHBOARD_"),
                    "environment variable {name} is not UTF-8"
                ),
            }
        }
        Sources { file: self.config, environment, flags }.load()
    }
}
