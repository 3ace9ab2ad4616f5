//! The command line.

mod cluster;
mod data;
mod settings;
mod tunnel;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};

use self::settings::SettingsArgs;
use crate::data::DataDir;
use crate::lease;
use crate::settings::{Seconds, read_text};
use crate::time::Timestamp;
use crate::tokens::{Keyring, MAX_TOKEN_SECS};

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Run the server
    Serve(SettingsArgs),
    /// Run a relay that honours a master's leases
    Relay(crate::relay::Options),
    /// Carry UDP between two machines through a relay
    #[command(subcommand)]
    Tunnel(tunnel::Command),
    /// Check or show the settings
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Check, back up, restore or salvage a data directory
    #[command(subcommand)]
    Data(data::Command),
    /// Work with a cluster
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Manage the server's keys
    #[command(subcommand)]
    Keys(KeysCommand),
    /// Mint a token
    #[command(subcommand)]
    Token(TokenCommand),
    /// Work with relay leases
    #[command(subcommand)]
    Lease(LeaseCommand),
    /// Work with Parley transcripts
    #[command(subcommand)]
    Parley(ParleyCommand),
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Say whether `serve` would accept these settings
    Check(SettingsArgs),
    /// Print the settings in effect as TOML, with secrets hidden
    Print(SettingsArgs),
}

#[derive(Subcommand)]
enum KeysCommand {
    /// Replace the signing key and the token key. What the old ones made stays good until it expires
    Rotate(DataDirArg),
}

#[derive(Subcommand)]
enum TokenCommand {
    /// Print a token that starts gateway sessions as one user. A server may be running
    Gateway {
        /// The user's id
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        user: String,
        /// How long the token is good for
        #[arg(long, value_name = "SECONDS", default_value_t = 86_400, value_parser = clap::value_parser!(u32).range(1..=MAX_TOKEN_SECS.into()))]
        ttl_secs: u32,
        #[command(flatten)]
        data_dir: DataDirArg,
    },
}

#[derive(Subcommand)]
enum LeaseCommand {
    /// Check a lease as a relay must, and print its claims
    Verify {
        /// The master's public key: hex, base64url or a k4.public PASERK
        #[arg(long, value_name = "PUBLIC_KEY", allow_hyphen_values = true)]
        key: lease::MasterKey,
        /// The id of the relay that is checking
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        relay_id: String,
        /// The lease
        token: String,
    },
}

#[derive(Subcommand)]
enum ParleyCommand {
    /// Check every signature and turn number, and name the first bad message
    Verify {
        /// A saved reply of GET /v1/rooms/{id}/messages, or of `parley room poll`
        file: PathBuf,
    },
}

#[derive(Args)]
struct DataDirArg {
    /// The server's data directory [default: $SWITCHBOARD_DATA_DIR, or ./data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl DataDirArg {
    fn open(self) -> DataDir {
        let variable = std::env::var_os("SWITCHBOARD_DATA_DIR").filter(|path| !path.is_empty());
        DataDir(self.data_dir.or(variable.map(Into::into)).unwrap_or("./data".into()))
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    main_with(std::env::args_os())
}

/// Runs the command that `arguments` name. The first is the program's name.
pub fn main_with(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    match run(Command::parse_from(tunnel::attach_ids(arguments))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    let output = match command {
        Command::Serve(args) => return crate::server::serve(args.load()?),
        Command::Relay(options) => {
            crate::server::logging::start(&crate::config::Config::default().log);
            return crate::relay::run(&options);
        }
        Command::Tunnel(command) => return tunnel::run(command),
        Command::Config(ConfigCommand::Check(args)) => {
            crate::server::check(&args.load()?)?.iter().for_each(|warning| eprintln!("warning: {warning}"));
            "The settings are valid.".into()
        }
        Command::Config(ConfigCommand::Print(args)) => toml::to_string(&args.load()?)?,
        Command::Data(command) => data::run(command)?,
        Command::Cluster(command) => cluster::run(command)?,
        Command::Keys(KeysCommand::Rotate(directory)) => {
            let keys = directory.open().update_keys(|keys| keys.rotate(Timestamp::now()))?;
            let id = Keyring::from(&keys).signer().id.clone();
            format!("The signing key is now {id}. A running server changes over within seconds.")
        }
        Command::Token(TokenCommand::Gateway { user, ttl_secs, data_dir }) => crate::gateway::mint_token(
            &(&data_dir.open().keys()?).into(),
            &user,
            Timestamp::now() + Seconds(ttl_secs),
        )?,
        Command::Parley(ParleyCommand::Verify { file }) => {
            crate::parley::verify(&read_text(&file)?).with_context(|| file.display().to_string())?
        }
        Command::Lease(LeaseCommand::Verify { key, relay_id, token }) => {
            serde_json::to_string_pretty(&lease::verify(token.trim(), &key, &relay_id, SystemTime::now())?)?
        }
    };
    match writeln!(io::stdout(), "{}", output.trim_end()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
