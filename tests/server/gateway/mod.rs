//! The gateway's routes, sockets and streams.

mod conversations;
mod delivery;
mod directory;
mod membership;
mod model;
mod operator;
mod sessions;

use crate::harness::Server;

fn open_server(settings: &[&str]) -> Server {
    Server::start(&[&["gateway.auth=open"], settings].concat())
}
