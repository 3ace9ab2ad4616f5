//! Drives one [`Link`] with a socket and two threads. One serves the socket and the timers, and the
//! other calls the master, which may keep it waiting.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use rustix::net::sockopt::{set_ipv6_v6only, set_socket_recv_buffer_size};
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use uuid::Uuid;

use super::account::Account;
use super::link::{Lease, Link};
use super::{Error, Event, OnEvent};
use crate::lease::Role;
use crate::leases::datagram::MAX_DATAGRAM;
use crate::time::{Monotonic, Now};

const TICK: Duration = Duration::from_millis(50);
/// Payloads that wait for the application. More are dropped.
const QUEUE: usize = 4096;
const BUFFER_BYTES: usize = 4 * 1024 * 1024;
/// A host forgets a client that has been silent for this long. A client waits for its host for ever.
const MAX_CLIENT_SILENCE: Duration = Duration::from_secs(60);

pub(super) struct Session {
    pub(super) id: Uuid,
    pub(super) role: Role,
    pub(super) peer_id: String,
    pub(super) account: Arc<Account>,
    link: Mutex<Link>,
    socket: UdpSocket,
    has_ipv6: bool,
    on_event: OnEvent,
    ending: OnceLock<Error>,
}

impl Session {
    /// Starts a session. Also returns the channel of incoming payloads, which closes when the session ends.
    pub(super) fn start(
        account: Arc<Account>,
        lease: Lease,
        on_event: OnEvent,
    ) -> io::Result<(Arc<Self>, Receiver<Vec<u8>>)> {
        let socket = dual_stack().or_else(|_| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))?;
        socket.set_read_timeout(Some(TICK))?;
        set_socket_recv_buffer_size(&socket, BUFFER_BYTES)?;
        let role = lease.claims.role;
        let session = Arc::new(Self {
            id: lease.session,
            role,
            peer_id: lease.claims.peers[role.other() as usize].clone(),
            link: Link::new(account.identity.clone(), lease, Now::read()).into(),
            account,
            has_ipv6: socket.local_addr()?.is_ipv6(),
            socket,
            on_event,
            ending: OnceLock::new(),
        });
        let (sender, payloads) = bounded(QUEUE);
        let (receiving, renewing) = (session.clone(), session.clone());
        let thread = || std::thread::Builder::new().name("tunnel".into());
        thread().spawn(move || receiving.receive(&sender))?;
        thread()
            .spawn(move || renewing.renew())
            .inspect_err(|error| session.close(Error::Closed(error.to_string())))?;
        Ok((session, payloads))
    }

    pub(super) fn adopt(&self, lease: Lease) {
        self.link.lock().adopt(lease, Now::read());
        self.drive();
    }

    pub(super) fn send(&self, payload: &[u8]) {
        // The lock is held while sending, so that datagrams leave in the order of their numbers.
        let mut link = self.link.lock();
        self.transmit(link.send(payload, Monotonic::now()));
    }

    pub(super) fn has_met_peer(&self) -> bool {
        self.link.lock().silence(Monotonic::now()).is_some()
    }

    pub(super) fn close(&self, reason: Error) {
        self.ending.get_or_init(|| reason);
    }

    pub(super) fn ending(&self) -> Option<&Error> {
        self.ending.get()
    }

    /// A datagram that cannot be sent is lost, like any other. The link notices if all are.
    fn transmit(&self, (to, datagram): (SocketAddr, Vec<u8>)) {
        let to = match to {
            SocketAddr::V4(to) if self.has_ipv6 => (to.ip().to_ipv6_mapped(), to.port()).into(),
            to => to,
        };
        let _ = self.socket.send_to(&datagram, to);
    }

    /// Sends what is due, and reports what has changed.
    fn drive(&self) {
        let (mut link, now) = (self.link.lock(), Now::read());
        std::iter::from_fn(|| link.poll_transmit(now)).for_each(|datagram| self.transmit(datagram));
        let event = link.poll_event(now.monotonic);
        drop(link);
        event.into_iter().for_each(|event| (self.on_event)(&self.peer_id, event));
    }

    fn receive(&self, payloads: &Sender<Vec<u8>>) {
        let mut buffer = [0; MAX_DATAGRAM];
        while self.ending().is_none() {
            self.drive();
            let Ok((length, from)) = self.socket.recv_from(&mut buffer) else { continue };
            let from = (from.ip().to_canonical(), from.port()).into();
            if let Some(payload) = self.link.lock().receive(from, &buffer[..length], Monotonic::now()) {
                let _ = payloads.try_send(payload.into());
            }
        }
    }

    fn renew(&self) {
        let (started, mut is_failing) = (Monotonic::now(), false);
        while self.ending().is_none() {
            std::thread::sleep(TICK);
            let (mut link, now) = (self.link.lock(), Monotonic::now());
            let (silence, renewal) =
                (link.silence(now).unwrap_or(now.since(started)), link.poll_renewal(now));
            drop(link);
            if self.role == Role::Server && silence >= MAX_CLIENT_SILENCE {
                return self.close(Error::Closed("the client has gone".into()));
            }
            match renewal.map(|renewal| self.account.renew(self.id, self.role, &renewal)) {
                Some(Ok(lease)) => {
                    is_failing = false;
                    self.adopt(lease);
                }
                Some(Err(error)) if error.is_permanent() || error.status() == Some(404) => self.close(error),
                Some(Err(error)) if !std::mem::replace(&mut is_failing, true) => {
                    (self.on_event)(&self.peer_id, Event::CannotRenew(error));
                }
                _ => {}
            }
        }
    }
}

/// A session may move to a relay of the other address family.
fn dual_stack() -> io::Result<UdpSocket> {
    let socket =
        rustix::net::socket_with(AddressFamily::INET6, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    set_ipv6_v6only(&socket, false)?;
    rustix::net::bind(&socket, &SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)))?;
    Ok(socket.into())
}
