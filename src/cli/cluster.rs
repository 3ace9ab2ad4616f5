//! `cluster status`, `cluster backup`, `cluster salvage` and `cluster import`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::data::{check, create};
use super::settings::SettingsArgs;
use crate::cluster::{self, Backup, SalvageRules};
use crate::data::DataDir;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show the nodes, their versions and partitions, and how full the streams are
    Status(SettingsArgs),
    /// Copy the data and the keys into an ordinary data directory, as of one moment. Nodes may be running
    Backup {
        /// Where the backup goes: a new or empty directory
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
        #[command(flatten)]
        settings: SettingsArgs,
    },
    /// Keep all that is whole in each partition that no node can load, and list what is lost
    Salvage(SettingsArgs),
    /// Copy a stopped server's data and keys into the new cluster that the settings name
    Import(SettingsArgs),
}

pub(super) fn run(command: Command) -> Result<String> {
    match command {
        Command::Status(settings) => cluster::status(&settings.load()?.node()),
        Command::Import(settings) => cluster::import(&settings.load()?.node()),
        Command::Salvage(settings) => {
            let rules = SalvageRules {
                partitions: crate::server::every_protocol()?,
                note: crate::gateway::note_loss,
            };
            cluster::salvage(&settings.load()?.node(), rules)
        }
        Command::Backup { to, settings } => {
            let (config, to) = (settings.load()?, DataDir(to));
            let backup = Backup::connect(&config.node())?;
            let fill = || backup.write(&to.store()).and_then(|()| check(&to, |_| Ok(())));
            let checked = create(&DataDir(config.data_dir), &to, || Ok(backup.keys.clone()), fill)
                .with_context(|| format!("cannot back the cluster up to {}", to.0.display()))?;
            checked.with_context(|| {
                format!("{} has been made, with the damage that the cluster has", to.0.display())
            })
        }
    }
}
