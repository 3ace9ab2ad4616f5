//! Connects one core's allocations to its UDP socket, its streams and the other cores.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use net::{ByteStream, PacketQueue, PacketSender, Received, StreamEvent, UdpSocket};
use slab::Slab;

use super::state::{Allocations, Dropped, FiveTuple, Output, Route, Rules};
use super::stream::Deframer;
use super::wire::{MAX_PAYLOAD, Malformed};
use crate::metrics::Report;
use crate::time::{Monotonic, Now};

const EXPIRE_EVERY: Duration = Duration::from_secs(1);

/// What the cores share in order to relay.
pub(crate) struct Server {
    rules: Arc<Rules>,
    queues: Vec<PacketQueue<Route, MAX_PAYLOAD>>,
    /// How long a stream may be without an allocation.
    idle_timeout: Duration,
}

impl Server {
    pub(super) fn new(rules: Rules, cores: usize, idle_timeout: Duration) -> io::Result<Self> {
        Ok(Self { rules: rules.into(), queues: PacketQueue::for_each_of(cores)?, idle_timeout })
    }

    /// Starts relaying on the calling core, for as long as the process lives.
    pub(crate) fn start(
        &'static self,
        core: usize,
        udp: Option<std::net::UdpSocket>,
    ) -> io::Result<&'static Transport> {
        let transport: &'static Transport = Box::leak(Box::new(Transport {
            server: self,
            allocations: Allocations::new(self.rules.clone(), core, rand::make_rng()).into(),
            udp: udp.map(UdpSocket::new).transpose()?,
            streams: RefCell::default(),
            dropped: Default::default(),
        }));
        if let Some(udp) = &transport.udp {
            net::spawn_vital(udp.serve(|received| transport.receive_datagrams(received)));
        }
        let mut queue = self.queues[core].listen()?;
        net::spawn_vital(async move {
            loop {
                queue.wait().await;
                let (mut allocations, now) = (transport.allocations.borrow_mut(), Monotonic::now());
                queue.drain(|route, payload| {
                    transport.carry_out(None, allocations.deliver(route, payload, now))
                });
                transport.flush();
            }
        });
        net::spawn_vital(transport.expire());
        Ok(transport)
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report.gauge("turn_allocations", "TURN allocations").add(self.rules.allocations.used());
        report
            .gauge("turn_allocations_max", "The cap on TURN allocations")
            .add(self.rules.allocations.limit());
    }
}

/// One core's part of the relay.
pub(crate) struct Transport {
    server: &'static Server,
    allocations: RefCell<Allocations>,
    udp: Option<UdpSocket>,
    streams: RefCell<Slab<PacketSender>>,
    dropped: [Cell<u64>; Dropped::LABELS.len()],
}

impl Transport {
    fn receive_datagrams(&self, received: &Received) {
        let (mut allocations, now) = (self.allocations.borrow_mut(), Now::read());
        for (path, datagram) in received.iter() {
            let client = FiveTuple::Udp(path);
            self.carry_out(Some(client), allocations.receive(client, datagram, now));
        }
    }

    /// Serves a TCP or TLS client. Its allocation ends with the connection.
    pub(crate) async fn serve_stream(&self, mut stream: ByteStream) {
        let entry = StreamEntry::new(self, &stream);
        let (mut deframer, mut last_allocated) = (Deframer::default(), Monotonic::now());
        loop {
            let buffer = &mut deframer.buffer;
            let event =
                poll_fn(|cx| stream.poll_next(cx, buffer, Deframer::LIMIT, self.server.idle_timeout)).await;
            let (mut allocations, now) = (self.allocations.borrow_mut(), Now::read());
            let is_sound = match event {
                StreamEvent::Read => deframer
                    .drain(|packet| self.receive_packet(&mut allocations, entry.client, packet, now))
                    .is_ok(),
                StreamEvent::Tick => true,
                StreamEvent::Closed => return,
            };
            self.flush();
            if !is_sound {
                return self.count(Dropped::Malformed);
            } else if allocations.has_allocation(entry.client, now.monotonic) {
                last_allocated = now.monotonic;
                stream.keep();
            } else if now.monotonic.since(last_allocated) >= self.server.idle_timeout {
                return;
            }
        }
    }

    fn receive_packet(
        &self,
        allocations: &mut Allocations,
        client: FiveTuple,
        packet: Option<&[u8]>,
        now: Now,
    ) -> Result<(), Malformed> {
        match packet.map_or(Err(Dropped::TooLarge), |packet| allocations.receive(client, packet, now)) {
            Err(Dropped::Malformed) => return Err(Malformed),
            outcome => self.carry_out(Some(client), outcome),
        }
        Ok(())
    }

    /// `source` is the client that the packet came from, unless it came from another core.
    fn carry_out(&self, source: Option<FiveTuple>, outcome: Result<Output<'_>, Dropped>) {
        let is_sent = match outcome {
            Ok(Output::Response(bytes)) => source.is_some_and(|client| self.send(client, &[bytes], true)),
            Ok(Output::Relayed(client, parts)) => self.send(client, &parts, false),
            Ok(Output::ForCore(core, route, payload)) => self.server.queues[core].push(route, payload),
            Err(reason) => return self.count(reason),
        };
        if !is_sent {
            self.count(Dropped::Congested);
        }
    }

    /// A response is urgent, since a stream's client does not repeat its request.
    fn send(&self, client: FiveTuple, parts: &[&[u8]], urgent: bool) -> bool {
        match client {
            FiveTuple::Udp(path) => self.udp.as_ref().map(|udp| udp.send(path, parts)).is_some(),
            FiveTuple::Stream { id, .. } => self.streams.borrow()[id].send(parts, urgent),
        }
    }

    fn flush(&self) {
        self.udp.iter().for_each(UdpSocket::flush);
    }

    fn count(&self, reason: Dropped) {
        self.dropped[reason as usize].update(|count| count + 1);
    }

    async fn expire(&self) {
        loop {
            net::sleep(EXPIRE_EVERY).await;
            while self.allocations.borrow_mut().expire(Monotonic::now()) {
                net::yield_now().await;
            }
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let counts = &self.allocations.borrow().counts;
        for (name, help, count) in [
            ("stun_bindings_total", "STUN Binding requests answered", counts.bindings),
            ("turn_allocations_created_total", "TURN allocations made", counts.allocations),
            ("turn_relayed_packets_total", "Packets relayed by TURN", counts.packets),
            ("turn_relayed_bytes_total", "Their payloads", counts.bytes),
        ] {
            report.counter(name, help).add(count as usize);
        }
        let refusals = report.counter("turn_refusals_total", "STUN and TURN requests refused, by error code");
        counts.refusals.iter().for_each(|(code, count)| refusals.add_to(&[("code", code)], *count as f64));
        let dropped = report.counter("turn_dropped_packets_total", "STUN and TURN packets dropped");
        for (reason, count) in Dropped::LABELS.iter().zip(&self.dropped) {
            dropped.add_to(&[("reason", reason)], count.get() as f64);
        }
        let unsent = self.udp.as_ref().map_or(0, UdpSocket::unsent);
        dropped.add_to(&[("reason", &Dropped::LABELS[Dropped::Congested as usize])], unsent as f64);
    }
}

/// A stream's place in its core's table. Dropping it ends the allocation, however the task ends.
struct StreamEntry<'t> {
    transport: &'t Transport,
    id: usize,
    client: FiveTuple,
}

impl<'t> StreamEntry<'t> {
    fn new(transport: &'t Transport, stream: &ByteStream) -> Self {
        let id = transport.streams.borrow_mut().insert(stream.sender());
        Self { transport, id, client: FiveTuple::Stream { id, remote: stream.remote() } }
    }
}

impl Drop for StreamEntry<'_> {
    fn drop(&mut self) {
        self.transport.allocations.borrow_mut().disconnect(self.client);
        self.transport.streams.borrow_mut().remove(self.id);
    }
}
