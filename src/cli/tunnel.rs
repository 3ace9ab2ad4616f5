//! `switchboard tunnel`: joins local UDP sockets to the library's connections.

use std::io::{ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use parking_lot::Mutex;

use crate::process;
use crate::tunnel::{Connection, Error, Identity, MAX_PAYLOAD, Peer};

const RETRY_AFTER: Duration = Duration::from_secs(2);
/// How soon a local socket's thread notices that its connection has ended.
const TICK: Duration = Duration::from_millis(200);
const BUFFER_BYTES: usize = 4 * 1024 * 1024;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print a key's id, and make the key if there is none
    Id {
        /// The key's file
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Let others reach a UDP service through a relay. It adds no encryption
    Host {
        #[command(flatten)]
        user: User,
        /// The service
        #[arg(long, value_name = "ADDRESS", value_parser = resolve)]
        to: SocketAddr,
        /// The id of a client that may connect. Repeat it for each, or list them
        #[arg(long, value_name = "ID", required = true, num_args = 1.., value_delimiter = ',', value_parser = id)]
        allow: Vec<String>,
    },
    /// Reach a host's service from a local UDP address. It adds no encryption
    Connect {
        #[command(flatten)]
        user: User,
        /// The host's id
        #[arg(long, value_name = "ID", allow_hyphen_values = true, value_parser = id)]
        server: String,
        /// Where local programs send
        #[arg(long, value_name = "ADDRESS", value_parser = resolve)]
        listen: SocketAddr,
    },
}

#[derive(Args)]
pub(super) struct User {
    /// The master
    #[arg(long, value_name = "URL")]
    master: String,
    /// This peer's key, which is made if there is none
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
}

fn resolve(text: &str) -> Result<SocketAddr> {
    text.to_socket_addrs().ok().and_then(|mut found| found.next()).context("expected HOST:PORT")
}

fn id(text: &str) -> Result<String> {
    let id = text.trim();
    is_id(id).then(|| id.into()).context("expected the 43 characters that `switchboard tunnel id` prints")
}

fn is_id(text: &str) -> bool {
    crate::encoding::from_base64url::<32>(text).is_some()
}

/// Rewrites the ids after `--allow` as `--allow=ID`. One may begin with `-`, and would be taken for a flag.
pub(super) fn attach_ids(arguments: impl IntoIterator<Item = std::ffi::OsString>) -> Vec<std::ffi::OsString> {
    let (mut rewritten, mut is_listing) = (Vec::new(), false);
    for argument in arguments {
        match argument.to_str().filter(|text| is_listing && text.split(',').all(is_id)) {
            Some(ids) => {
                rewritten.pop_if(|last| last == "--allow");
                rewritten.push(format!("--allow={ids}").into());
            }
            None => {
                is_listing = argument == "--allow";
                rewritten.push(argument);
            }
        }
    }
    rewritten
}

/// Nobody need be reading.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub(super) fn run(command: Command) -> Result<()> {
    match command {
        Command::Id { key } => {
            say(Identity::load_or_create(&key)?.id());
            Ok(())
        }
        Command::Host { user, to, allow } => host(&user, to, &allow),
        Command::Connect { user, server, listen } => connect(&user, &server, listen),
    }
}

impl User {
    fn peer(&self) -> Result<(Peer, String)> {
        let identity = Identity::load_or_create(&self.key)?;
        let id = identity.id();
        let peer = Peer::new(&self.master, identity, |peer, event| {
            say(format_args!("{event} (peer {})", peer.escape_debug()))
        });
        Ok((peer.context("--master")?, id))
    }
}

/// Tries until it works or never can. It says what it is waiting for whenever that changes.
fn persist<T>(attempt: impl Fn() -> Result<T, Error>) -> Result<T> {
    let mut said = String::new();
    loop {
        match attempt() {
            Err(error) if !error.is_permanent() => {
                let line = format!("waiting: {error}");
                if line != std::mem::replace(&mut said, line.clone()) {
                    say(line);
                }
                std::thread::sleep(RETRY_AFTER);
            }
            outcome => return Ok(outcome?),
        }
    }
}

fn host(user: &User, to: SocketAddr, allow: &[String]) -> Result<()> {
    let (peer, id) = user.peer()?;
    exit_on_signal(|| ())?;
    let listener = persist(|| peer.listen(allow))?;
    say(format_args!("waiting for clients of {to}, as {id}; the tunnel adds no encryption"));
    loop {
        let connection = listener.accept()?;
        // Each client has a socket of its own, so that the service can tell them apart.
        let socket = bind(if to.is_ipv6() {
            (Ipv6Addr::UNSPECIFIED, 0).into()
        } else {
            (Ipv4Addr::UNSPECIFIED, 0).into()
        })?;
        socket.connect(to).with_context(|| format!("cannot send to {to}"))?;
        std::thread::Builder::new().spawn(move || {
            let ending = carry(&connection, &socket, &Some(to).into());
            say(format_args!("disconnected: {ending} (peer {})", connection.peer_id()));
        })?;
    }
}

fn connect(user: &User, server: &str, listen: SocketAddr) -> Result<()> {
    let ((peer, id), socket) =
        (user.peer()?, bind(listen).with_context(|| format!("cannot listen on {listen}"))?);
    let (current, application) = (Arc::new(Mutex::new(Weak::<Connection>::new())), Mutex::new(None));
    let open = current.clone();
    exit_on_signal(move || open.lock().upgrade().iter().for_each(|connection| connection.close()))?;
    say(format_args!("listening on {}, as {id}; the tunnel adds no encryption", socket.local_addr()?));
    loop {
        say(format_args!("waiting for the host {server}"));
        let connection = Arc::new(persist(|| peer.connect(server))?);
        *current.lock() = Arc::downgrade(&connection);
        say(format_args!("disconnected: {}", carry(&connection, &socket, &application)));
        std::thread::sleep(RETRY_AFTER);
    }
}

fn bind(address: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket.set_read_timeout(Some(TICK))?;
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES)?;
    Ok(socket)
}

/// Carries datagrams both ways until the connection ends, and says why it did. Those that come out
/// go to `local`: the address that last sent to `socket`.
fn carry(connection: &Connection, socket: &UdpSocket, local: &Mutex<Option<SocketAddr>>) -> Error {
    static WARNED: Once = Once::new();
    let is_open = AtomicBool::new(true);
    let inward = || {
        let mut buffer = [0; MAX_PAYLOAD + 1];
        while is_open.load(Relaxed) {
            let Ok((length, from)) = socket.recv_from(&mut buffer) else { continue };
            *local.lock() = Some(from);
            if connection.send(&buffer[..length]).is_err_and(|error| error.kind() == ErrorKind::InvalidInput)
            {
                WARNED.call_once(|| {
                    say("dropping datagrams that are empty or over 1400 bytes; lower the application's MTU")
                });
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(inward);
        loop {
            match connection.recv() {
                // The local program may not be running yet.
                Ok(payload) => drop((*local.lock()).map(|to| socket.send_to(&payload, to))),
                Err(ending) => {
                    is_open.store(false, Relaxed);
                    return ending;
                }
            }
        }
    })
}

fn exit_on_signal(first: impl FnOnce() + Send + 'static) -> Result<()> {
    let signals = process::signals()?;
    std::thread::Builder::new().spawn(move || {
        let _ = signals.recv();
        first();
        std::process::exit(0);
    })?;
    Ok(())
}
