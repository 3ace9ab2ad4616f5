//! A TURN client on a real socket.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Mutex;
use std::time::Duration;

use serde_json::Value;

use super::stun::{Arrival, Login, Request, Response};
use super::text;

const PATIENCE: Option<Duration> = Some(Duration::from_secs(60));

pub(crate) enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

impl Socket {
    /// No two get the same port, since the allocation of one that has been closed would live on there.
    pub(crate) fn udp(server: SocketAddr) -> Self {
        static PORTS: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
        let bind = || UdpSocket::bind(if server.is_ipv6() { "[::1]:0" } else { "127.0.0.1:0" }).unwrap();
        let is_new = |socket: &UdpSocket| PORTS.lock().unwrap().insert(socket.local_addr().unwrap().port());
        let socket = std::iter::repeat_with(bind).find(is_new).unwrap();
        socket.connect(server).unwrap();
        socket.set_read_timeout(PATIENCE).unwrap();
        Self::Udp(socket)
    }

    pub(crate) fn tcp(server: SocketAddr) -> Self {
        let stream = TcpStream::connect(server).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(PATIENCE).unwrap();
        Self::Tcp(stream)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        match self {
            Self::Udp(socket) => socket.local_addr().unwrap(),
            Self::Tcp(stream) => stream.local_addr().unwrap(),
        }
    }

    pub(crate) fn send(&mut self, packet: &[u8]) {
        match self {
            Self::Udp(socket) => assert_eq!(socket.send(packet).unwrap(), packet.len()),
            Self::Tcp(stream) => stream.write_all(packet).unwrap(),
        }
    }

    pub(crate) fn receive(&mut self) -> Vec<u8> {
        let mut packet = vec![0; 4096];
        let length = match self {
            Self::Udp(socket) => socket.recv(&mut packet).unwrap(),
            Self::Tcp(stream) => {
                stream.read_exact(&mut packet[..4]).unwrap();
                let body = usize::from(u16::from_be_bytes([packet[2], packet[3]])).next_multiple_of(4);
                let length = body + if packet[0] < 0x40 { 20 } else { 4 };
                stream.read_exact(&mut packet[4..length]).unwrap();
                length
            }
        };
        packet.truncate(length);
        packet
    }

    pub(crate) fn exchange(&mut self, packet: &[u8]) -> Vec<u8> {
        self.send(packet);
        self.receive()
    }
}

pub(crate) struct TurnClient {
    pub(crate) socket: Socket,
    login: Login,
}

impl TurnClient {
    pub(crate) fn new(socket: Socket, login: Login) -> Self {
        Self { socket, login }
    }

    /// With the credentials in a reply's `iceServers`.
    pub(crate) fn from_reply(socket: Socket, reply: &Value) -> Self {
        let turn = reply["iceServers"].as_array().unwrap().last().unwrap();
        Self::new(socket, Login::new(&text(&turn["username"]), &text(&turn["credential"])))
    }

    pub(crate) fn call(&mut self, request: Request) -> Result<Response, u16> {
        self.login.call(&request, |packet| self.socket.exchange(packet))
    }

    pub(crate) fn allocate(&mut self) -> SocketAddr {
        self.call(Request::allocate()).unwrap().relayed()
    }

    pub(crate) fn arrival(&mut self) -> Arrival {
        Arrival::parse(&self.socket.receive())
    }
}
