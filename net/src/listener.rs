//! Binds a listener for each core, and accepts on it.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use monoio::io::Canceller;
use socket2::{Domain, Type};

use crate::peer::Peer;
use crate::socket::Socket;
use crate::{Drain, Handler, Timeouts, Tls, sleep, spawn, timeout, yield_now};
use crate::{connection, proxy_header};

const BACKLOG: i32 = 4096;
/// A killed server's ring can hold its port for a moment after the process has gone.
const PORT_PATIENCE: Duration = Duration::from_secs(2);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
/// On a ring, an accept takes a whole turn, which on a busy core is milliseconds. On epoll it does not wait.
const ACCEPTS_IN_FLIGHT: usize = 8;
const ACCEPTS_PER_TURN: u32 = 64;
/// A proxy sends its header at once. Until then its connection is under no cap but this one, for each core.
const PROXY_HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_AWAITED_HEADERS: usize = 1024;
/// What the kernel may hold unsent. Left alone it takes megabytes, and a send then waits so long
/// for room that a slow reader cannot be told from one that has stopped.
const UNSENT_BYTES: u32 = 384 * 1024;

/// Binds `count` listeners that share `address`, unless another process listens there.
pub fn listen(address: SocketAddr, count: usize) -> io::Result<Vec<TcpListener>> {
    // `SO_REUSEPORT` would quietly share the port with another server. A socket without it finds
    // that server out, and turns port 0 into a real one.
    let probe = TcpListener::from(patiently(|| bind(address, false))?);
    let listener = |_| {
        let socket = bind(probe.local_addr()?, true)?;
        // Accepted sockets inherit these. Some sandboxes lack the second.
        socket.set_tcp_nodelay(true)?;
        let _ = socket.set_tcp_notsent_lowat(UNSENT_BYTES);
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    (0..count).map(listener).collect()
}

/// Tries `bind` again for a while if what it needs is in use, since a killed process lets go late.
pub fn patiently<T>(bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && started.elapsed() < PORT_PATIENCE => {
                std::thread::sleep(Duration::from_millis(20));
            }
            bound => return bound,
        }
    }
}

fn bind(address: SocketAddr, shared: bool) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// What turns an accepted socket into a connection that is served.
struct Entrance<A> {
    tls: Option<Arc<Tls>>,
    drain: Rc<Drain>,
    admit: A,
}

impl<H: Handler, A: Fn(IpAddr) -> Option<(H, Timeouts)>> Entrance<A> {
    fn enter(&self, mut socket: Socket, address: SocketAddr) {
        let ip = address.ip().to_canonical();
        let Some((handler, timeouts)) = (self.admit)(ip) else { return };
        if self.tls.as_ref().is_none_or(|tls| socket.start_tls(tls.session()).is_ok()) {
            let peer = Rc::new(Peer::new((ip, address.port()).into(), self.tls.is_some(), socket));
            spawn(connection::serve(peer, Rc::new(handler), timeouts, self.drain.clone()));
        }
    }

    async fn enter_from_proxy(self: Rc<Self>, mut socket: Socket, proxy: SocketAddr) {
        static WARNED: std::sync::Once = std::sync::Once::new();
        match timeout(PROXY_HEADER_TIMEOUT, proxy_header::read(&mut socket, proxy)).await {
            Some(Ok(Some(client))) => self.enter(socket, client),
            Some(Err(_)) => WARNED.call_once(|| {
                tracing::warn!("closing a trusted proxy's connections that have no PROXY header")
            }),
            _ => {}
        }
    }
}

/// Serves connections from `listener` on the calling core, until `drain` closes it.
///
/// `admit` gives each its handler and its time-outs, or `None` to have it closed.
pub async fn serve<H: Handler>(
    listener: TcpListener,
    tls: Option<Arc<Tls>>,
    drain: Rc<Drain>,
    admit: impl Fn(IpAddr) -> Option<(H, Timeouts)> + 'static,
) -> io::Result<()> {
    serve_behind_proxies(listener, tls, drain, |_| false, admit).await
}

/// As [`serve`], where a connection from an address that `is_proxy` must begin with a header of the PROXY protocol.
pub async fn serve_behind_proxies<H: Handler>(
    listener: TcpListener,
    tls: Option<Arc<Tls>>,
    drain: Rc<Drain>,
    is_proxy: impl Fn(IpAddr) -> bool,
    admit: impl Fn(IpAddr) -> Option<(H, Timeouts)> + 'static,
) -> io::Result<()> {
    let entrance = Rc::new(Entrance { tls, drain: drain.clone(), admit });
    listener.set_nonblocking(monoio::utils::is_legacy())?;
    let listener = monoio::net::TcpListener::from_std(listener)?;
    let canceller = Canceller::new();
    let (handle, is_closing, is_failing) = (canceller.handle(), Cell::new(false), Cell::new(false));
    let accept = async |_| {
        let mut accepted = 0u32;
        while !is_closing.get() {
            match listener.cancelable_accept(handle.clone()).await {
                Ok((stream, address)) => {
                    is_failing.set(false);
                    if !is_proxy(address.ip().to_canonical()) {
                        entrance.enter(Socket::new(stream, None), address);
                    } else if Rc::strong_count(&entrance) <= MAX_AWAITED_HEADERS {
                        spawn(entrance.clone().enter_from_proxy(Socket::new(stream, None), address));
                    }
                    accepted = accepted.wrapping_add(1);
                    if accepted.is_multiple_of(ACCEPTS_PER_TURN) {
                        yield_now().await;
                    }
                }
                Err(error) if is_closing.get() || error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely out of descriptors. Trying again at once would spin.
                Err(error) => {
                    if !is_failing.replace(true) {
                        tracing::warn!(%error, "cannot accept connections; retrying");
                    }
                    sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    };
    // Dropping a pending accept would leak the descriptor, so each is cancelled and awaited.
    let close = async {
        drain.stop_accepting.wait().await;
        is_closing.set(true);
        canceller.cancel();
    };
    let in_flight = if monoio::utils::is_legacy() { 1 } else { ACCEPTS_IN_FLIGHT };
    join(close, join_all((0..in_flight).map(&accept))).await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_kernel_holds_little_for_a_client_that_does_not_read() {
        let listener = listen(([127, 0, 0, 1], 0).into(), 1).unwrap().remove(0);
        let client = socket2::Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        client.set_recv_buffer_size(4096).unwrap();
        client.connect(&listener.local_addr().unwrap().into()).unwrap();
        let (mut served, _) = listener.accept().unwrap();
        served.set_nonblocking(true).unwrap();
        let taken: usize = std::iter::from_fn(|| served.write(&[0; 16 * 1024]).ok()).sum();
        assert!(taken < 2 * UNSENT_BYTES as usize, "{taken}");
    }
}
