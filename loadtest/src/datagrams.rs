//! Sends UDP as many peers at once. Each has a loopback address of its own, and all share one socket.
//!
//! Consecutive packets are always from different peers, so no server gains by GSO or GRO.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::select;
use net::{Driver, Path, Received, Signal, UdpSocket};

use crate::measure::Sample;
use crate::target::Target;

pub const PAYLOAD: [u8; 1200] = [7; _];
const FIRST_PEER: Ipv4Addr = Ipv4Addr::new(127, 16, 0, 0);
/// Packets in flight.
const WINDOW: usize = 128;
/// After this long without an arrival, those in flight count as lost.
const PATIENCE: Duration = Duration::from_millis(500);

/// Peers `2n` and `2n + 1` are a pair.
pub struct Peers {
    socket: std::net::UdpSocket,
    server: SocketAddr,
}

#[derive(Default)]
pub struct Tally {
    pub sent: usize,
    pub received: usize,
}

/// Writes the `turn`th packet, and says whose it is. `None` ends the run.
pub trait Source: FnMut(usize, &mut Vec<u8>) -> Option<usize> + Send {}
impl<F: FnMut(usize, &mut Vec<u8>) -> Option<usize> + Send> Source for F {}

impl Peers {
    pub fn of(target: &Target) -> Result<Self> {
        Ok(Self {
            socket: net::listen_udp((Ipv4Addr::UNSPECIFIED, 0).into(), 1)?.remove(0),
            server: target.address,
        })
    }

    /// Has each peer send its request, and gives the reply that each got.
    pub fn exchange(&self, requests: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let mut replies = vec![None; requests.len()];
        let source = |peer: usize, packet: &mut Vec<u8>| {
            requests.get(peer).map(|request| packet.extend(request)).map(|()| peer)
        };
        self.run(None, source, |peer, reply| replies[peer] = Some(reply.to_vec()))?;
        replies.into_iter().collect::<Option<_>>().context("a request got no reply")
    }

    /// Sends payloads from `count` peers in turn, at `rate` a second or as fast as they come through.
    /// `frame` writes what goes before a peer's payload.
    pub fn stream(
        &self,
        count: usize,
        rate: Option<f64>,
        duration: Duration,
        mut frame: impl FnMut(usize, &mut Vec<u8>) + Send,
    ) -> Result<Tally> {
        let (started, mut whole) = (Instant::now(), 0);
        let source = |turn: usize, packet: &mut Vec<u8>| {
            // A large prime stride, so that consecutive packets touch unrelated state.
            let peer = turn * 7919 % count;
            (!turn.is_multiple_of(64) || started.elapsed() < duration).then_some(())?;
            frame(peer, packet);
            packet.extend(&PAYLOAD);
            Some(peer)
        };
        let tally = self.run(rate, source, |_, packet| whole += usize::from(packet.ends_with(&PAYLOAD)))?;
        ensure!(
            whole >= tally.sent - tally.sent / 100,
            "only {whole} of {} packets came through",
            tally.sent
        );
        Ok(tally)
    }

    /// The server's CPU for each packet of a stream.
    pub fn measure(
        &self,
        target: &Target,
        count: usize,
        duration: Duration,
        frame: impl FnMut(usize, &mut Vec<u8>) + Send,
    ) -> Result<Sample> {
        let (before, started) = (target.cpu_time()?, Instant::now());
        let packets = self.stream(count, None, duration, frame)?.received as f64;
        let cpu = (target.cpu_time()? - before).as_secs_f64() * 1e6 / packets;
        Ok(Sample { cpu, per_second: packets / started.elapsed().as_secs_f64(), ..Sample::default() })
    }

    /// Keeps a window of packets in flight. With a `rate`, each waits until it is due.
    pub fn run(
        &self,
        rate: Option<f64>,
        source: impl Source,
        sink: impl FnMut(usize, &[u8]) + Send,
    ) -> Result<Tally> {
        let run = || net::run(Driver::Epoll, self.drive(rate, source, sink))?;
        std::thread::scope(|scope| scope.spawn(run).join()).map_err(|_| anyhow!("the generator panicked"))?
    }

    async fn drive(
        &self,
        rate: Option<f64>,
        mut source: impl Source,
        mut sink: impl FnMut(usize, &[u8]),
    ) -> Result<Tally> {
        let socket = UdpSocket::new(self.socket.try_clone()?)?;
        let (tally, in_flight, arrived) =
            (RefCell::new(Tally::default()), Cell::new(0usize), Signal::default());
        let receive = socket.serve(|received: &Received| {
            for (path, packet) in received.iter() {
                let Some(IpAddr::V4(ip)) = path.local else { continue };
                sink(ip.to_bits().wrapping_sub(FIRST_PEER.to_bits()) as usize, packet);
                tally.borrow_mut().received += 1;
                in_flight.update(|count| count.saturating_sub(1));
            }
            arrived.raise();
        });
        let send = async {
            let (started, mut packet, mut has_ended) = (Instant::now(), Vec::new(), false);
            while !has_ended || in_flight.get() > 0 {
                let due = rate.map_or(usize::MAX, |rate| (started.elapsed().as_secs_f64() * rate) as usize);
                while !has_ended && in_flight.get() < WINDOW && tally.borrow().sent < due {
                    packet.clear();
                    let peer = source(tally.borrow().sent, &mut packet);
                    has_ended = peer.is_none();
                    if let Some(peer) = peer {
                        let local = Some(Ipv4Addr::from_bits(FIRST_PEER.to_bits() + peer as u32).into());
                        socket.send(Path { remote: self.server, local }, &[&packet]);
                        tally.borrow_mut().sent += 1;
                        in_flight.update(|count| count + 1);
                    }
                }
                socket.flush();
                if in_flight.get() == 0 {
                    net::sleep(Duration::from_millis(1)).await;
                } else if net::timeout(PATIENCE, arrived.wait()).await.is_none() {
                    in_flight.set(0);
                }
            }
        };
        select(pin!(send), pin!(receive)).await;
        Ok(tally.take())
    }
}
