//! About the least that a TCP server can cost: one `recv` for each message and one `send` for each copy, with nothing parsed or checked.
//!
//! It has a pinned thread with its own listener for each CPU that it may use, as switchboard has.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, RawFd};

use clap::{Parser, ValueEnum};
use foldhash::HashMap;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::net::{RecvFlags, recv};

const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

#[derive(Parser)]
struct Arguments {
    address: SocketAddr,
    mode: Mode,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mode {
    /// Answers every HTTP request alike
    Constant,
    /// Echoes a connection's first bytes, and pairs it with the next that sends any. Later bytes go to the other of the pair
    Forward,
    /// The same, and they go back to their sender too
    Publish,
}

struct Connection {
    stream: TcpStream,
    partner: Option<RawFd>,
}

struct Loop {
    mode: Mode,
    connections: HashMap<RawFd, Connection>,
    unpaired: Option<RawFd>,
}

impl Loop {
    fn send(&self, to: RawFd, bytes: &[u8]) -> io::Result<()> {
        (&self.connections.get(&to).ok_or(io::ErrorKind::NotConnected)?.stream).write_all(bytes)
    }

    fn pair(&mut self, newcomer: RawFd) {
        let Some(earlier) = self.unpaired.take() else { return self.unpaired = Some(newcomer) };
        for (own, other) in [(earlier, newcomer), (newcomer, earlier)] {
            self.connections.entry(own).and_modify(|connection| connection.partner = Some(other));
        }
    }

    /// An error ends the connection.
    fn serve(&mut self, from: RawFd, buffer: &mut [u8]) -> io::Result<()> {
        let Connection { stream, partner } = &self.connections[&from];
        let bytes = match recv(stream, &mut *buffer, RecvFlags::DONTWAIT) {
            Err(rustix::io::Errno::AGAIN) => return Ok(()),
            Ok((0, _)) => return Err(io::ErrorKind::UnexpectedEof.into()),
            outcome => &buffer[..outcome?.0],
        };
        match (self.mode, *partner) {
            (Mode::Constant, _) => self.send(from, REPLY),
            (Mode::Forward, Some(partner)) => self.send(partner, bytes),
            (Mode::Publish, Some(partner)) => self.send(partner, bytes).and_then(|()| self.send(from, bytes)),
            (_, None) => self.send(from, bytes).map(|()| self.pair(from)),
        }
    }

    fn run(mut self, listener: &TcpListener) -> io::Result<()> {
        let (poller, mut events) = (epoll::create(CreateFlags::CLOEXEC)?, Vec::with_capacity(512));
        let (key, mut buffer) = (|fd: RawFd| EventData::new_u64(fd as u64), vec![0; 64 * 1024]);
        epoll::add(&poller, listener, key(listener.as_raw_fd()), EventFlags::IN)?;
        loop {
            rustix::io::retry_on_intr(|| {
                epoll::wait(&poller, rustix::buffer::spare_capacity(&mut events), None)
            })?;
            for fd in events.drain(..).map(|event| event.data.u64() as RawFd) {
                if fd == listener.as_raw_fd() {
                    let (stream, _) = listener.accept()?;
                    epoll::add(&poller, &stream, key(stream.as_raw_fd()), EventFlags::IN | EventFlags::ET)?;
                    self.connections.insert(stream.as_raw_fd(), Connection { stream, partner: None });
                } else if self.serve(fd, &mut buffer).is_err() {
                    self.connections.remove(&fd);
                }
            }
        }
    }
}

fn main() -> anyhow::Result<()> {
    let (Arguments { address, mode }, cpus) = (Arguments::parse(), net::allowed_cpus()?);
    let start = |(listener, cpu)| {
        std::thread::spawn(move || {
            net::pin_to(cpu)?;
            Loop { mode, connections: HashMap::default(), unpaired: None }.run(&listener)
        })
    };
    let threads = Vec::from_iter(net::listen(address, cpus.len())?.into_iter().zip(cpus).map(start));
    Ok(threads.into_iter().try_for_each(|thread| thread.join().expect("a loop does not panic"))?)
}
