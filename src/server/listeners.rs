//! Binds the one port: TCP for every core, and UDP too if TURN is on.

use std::io::ErrorKind;
use std::net::{TcpListener, UdpSocket};

use anyhow::{Context, Result};

use crate::config::Config;

/// How many ports are tried when `listen` leaves the choice to the system.
const ATTEMPTS: usize = 5;

/// One core's sockets.
pub(super) struct Listener {
    pub(super) tcp: TcpListener,
    pub(super) udp: Option<UdpSocket>,
}

pub(super) fn bind(config: &Config, cores: usize) -> Result<Vec<Listener>> {
    let mut attempts_left = if config.listen.port() == 0 { ATTEMPTS } else { 1 };
    loop {
        attempts_left -= 1;
        let tcp = net::listen(config.listen, cores)
            .with_context(|| format!("cannot listen on {}", config.listen))?;
        let address = tcp[0].local_addr()?;
        let udp = match config.turn.enabled.then(|| net::listen_udp(address, cores)).transpose() {
            Ok(udp) => udp,
            Err(error) if error.kind() == ErrorKind::AddrInUse && attempts_left > 0 => continue,
            Err(error) if config.turn.is_implied => {
                tracing::warn!(%error, "cannot listen on UDP {address}, so there is no STUN, and TURN is over TCP only");
                None
            }
            Err(error) => {
                return Err(error)
                    .context(format!("cannot listen on UDP {address}, which turn.enabled needs"));
            }
        };
        let mut udp = udp.into_iter().flatten();
        return Ok(tcp.into_iter().map(|tcp| Listener { tcp, udp: udp.next() }).collect());
    }
}
