//! The relay and the tunnel, with a real master.

mod forwarding;
mod tunnel;

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::program::Program;
use crate::harness::{ADMIN_TOKEN, Client, Server, eventually, text};

fn master(settings: &[&str]) -> Server {
    Server::start_at_fixed_address(&[&["leases.allow_private_endpoints=true"], settings].concat())
}

fn url(master: &Server) -> String {
    format!("--master=http://{}", master.address)
}

fn pool(master: &Server) -> Value {
    master.get("/v1/relays").bearer(ADMIN_TOKEN).send().expect(200)["data"]["relays"].take()
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut datagram = [0; 2048];
    let length = socket.recv(&mut datagram).unwrap();
    datagram[..length].into()
}

struct Relay {
    program: Program,
    address: SocketAddr,
    id: String,
}

impl Relay {
    /// `name` is its data directory's.
    fn launch(master: &Server, name: &str, flags: &[&str]) -> Program {
        let variable = |name, default: &str| std::env::var(name).unwrap_or(default.into());
        let mut command = master.tool(&[
            "relay",
            &url(master),
            "--listen=127.0.0.1:0",
            "--metrics-listen=127.0.0.1:0",
            "--data-dir",
            name,
        ]);
        command
            .args(["--cores", &variable("TEST_CORES", "4"), "--io", &variable("TEST_IO", "auto")])
            .args(flags);
        Program::start(command)
    }

    fn start(master: &Server, name: &str, flags: &[&str]) -> Self {
        let program = Self::launch(master, name, flags);
        Self { address: program.says("udp://").parse().unwrap(), id: program.says("  id "), program }
    }

    fn metric(&self, series: &str) -> f64 {
        let address = self.program.says("metrics      http://").trim_end_matches("/metrics").parse().unwrap();
        crate::harness::metric(&Client::new(&[address]), series)
    }
}
