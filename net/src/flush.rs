//! Sends short output for all of a core's connections, so that their own tasks need not run for it.
//!
//! One task starts the sends, once the tasks that were ready have run, so what they queue for a connection leaves
//! together. Another collects the outcomes. The kernel nearly always takes a short send whole, and any other is
//! handed to its connection's task.
//!
//! The reads that wait for requests are started after all of the sends. No reply is then held up by
//! a read, and on a busy core a nearby client, such as a proxy, has often sent its next request by the time that its
//! read starts. That read ends at once, which spares the kernel a wait and a wake-up.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use crate::Signal;
use crate::peer::Peer;

#[derive(Default)]
struct Flusher {
    queued: RefCell<Vec<Rc<Peer>>>,
    /// Connections whose reads follow the sends, and the tasks that wait for those reads.
    readers: RefCell<Vec<(Weak<Peer>, Waker)>>,
    due: Signal,
    /// A send that stalls stays here until another ends, and must not keep its socket open meanwhile.
    sending: RefCell<Vec<Weak<Peer>>>,
}

thread_local! {
    static FLUSHER: &'static Flusher = Box::leak(Box::default());
}

/// Has what is queued for `peer` sent in this turn.
pub(crate) fn soon(peer: &Rc<Peer>) {
    if !peer.awaits_flush.replace(true) {
        FLUSHER.with(|flusher| {
            flusher.queued.borrow_mut().push(peer.clone());
            flusher.due.raise();
        });
    }
}

/// Pending if `peer` needs a read, which is then started after this turn's sends. Only the connection's task calls this.
pub(crate) fn poll_read_order(peer: &Rc<Peer>, cx: &mut Context<'_>) -> Poll<()> {
    // On epoll, waiting for input takes no operation.
    if !peer.socket.borrow().needs_read() || monoio::utils::is_legacy() {
        return Poll::Ready(());
    }
    if !peer.awaits_read.replace(true) {
        FLUSHER.with(|flusher| {
            flusher.readers.borrow_mut().push((Rc::downgrade(peer), cx.waker().clone()));
            flusher.due.raise();
        });
    }
    Poll::Pending
}

/// Keeps a connection's output moving. Its task calls this whenever it is about to pause.
pub(crate) fn keep_sending(peer: &Rc<Peer>, cx: &mut Context<'_>) -> io::Result<()> {
    while peer.outgoing.poll_take(cx).is_ready() {}
    let mut socket = peer.socket.borrow_mut();
    if socket.has_short_output() {
        soon(peer);
    } else if let Poll::Ready(outcome) = socket.poll_flush(cx) {
        outcome?;
    }
    Ok(())
}

/// Flushes the calling core's connections, for ever.
pub(crate) async fn serve() {
    let flusher = FLUSHER.with(|flusher| *flusher);
    let collector = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    crate::spawn_vital(async move {
        loop {
            flusher.due.wait().await;
            flusher.start_sends(&collector);
            flusher.start_reads();
        }
    });
    poll_fn(|_| {
        flusher.collect();
        Poll::Pending
    })
    .await
}

impl Flusher {
    fn start_sends(&self, collector: &Waker) {
        let cx = &mut Context::from_waker(collector);
        for peer in self.queued.borrow_mut().drain(..) {
            peer.awaits_flush.set(false);
            let mut socket = peer.socket.borrow_mut();
            let is_under_way = socket.has_short_output() && socket.poll_flush(cx).is_pending();
            // On epoll, a send that has not ended at once has stalled.
            if is_under_way && !monoio::utils::is_legacy() {
                self.sending.borrow_mut().push(Rc::downgrade(&peer));
            } else if socket.has_output() {
                peer.outgoing.raise();
            }
        }
    }

    /// A connection whose task has run again meanwhile may have started its own read, or ended.
    fn start_reads(&self) {
        for (peer, task) in self.readers.borrow_mut().drain(..) {
            let Some(peer) = peer.upgrade() else { continue };
            peer.awaits_read.set(false);
            let mut socket = peer.socket.borrow_mut();
            if socket.needs_read() && socket.poll_fill(&mut Context::from_waker(&task)).is_ready() {
                task.wake();
            }
        }
    }

    /// A task that has been woken here polls its send again, and so is the one that hears of its end.
    fn collect(&self) {
        let cx = &mut Context::from_waker(Waker::noop());
        for peer in self.sending.borrow_mut().drain(..).filter_map(|peer| peer.upgrade()) {
            if peer.socket.borrow_mut().poll_flush(cx).map(|sent| sent.is_ok()) != Poll::Ready(true) {
                peer.outgoing.raise();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::socket::Socket;
    use crate::{Driver, probe_uring, yield_now};

    /// Runs `test` with a connection that has no task, and its client.
    fn on_each_driver(test: impl AsyncFn(Rc<Peer>, TcpStream) + Sync) {
        let run = |driver| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let (stream, address) = listener.accept().unwrap();
            stream.set_nonblocking(driver == Driver::Epoll).unwrap();
            let main = async {
                let socket = Socket::new(monoio::net::TcpStream::from_std(stream).unwrap(), None);
                // On epoll, this is when the socket is found to be writable.
                yield_now().await;
                test(Rc::new(Peer::new(address, false, socket)), client).await;
            };
            crate::run(driver, main).unwrap();
        };
        for driver in probe_uring(1).map(|()| Driver::Uring).into_iter().chain([Driver::Epoll]) {
            std::thread::scope(|scope| drop(scope.spawn(|| run(driver))));
        }
    }

    /// Says whether the connection's task was woken.
    async fn send(peer: &Rc<Peer>, bytes: &[u8]) -> bool {
        peer.socket.borrow_mut().queue(bytes);
        soon(peer);
        for _ in 0..4 {
            yield_now().await;
        }
        peer.outgoing.poll_take(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn short_output_is_sent_and_forgotten_without_the_connections_task() {
        on_each_driver(async |peer, mut client| {
            assert!(!send(&peer, b"one").await && !send(&peer, b"two").await);
            assert!(peer.socket.borrow().is_flushed());
            let mut received = [0; 6];
            client.read_exact(&mut received).unwrap();
            assert_eq!(&received, b"onetwo");
        });
    }

    #[test]
    fn a_read_that_follows_a_reply_is_started_without_its_task_and_wakes_it() {
        on_each_driver(async |peer, mut client| {
            client.write_all(b"next").unwrap();
            peer.socket.borrow_mut().queue(b"reply");
            soon(&peer);
            let mut was_deferred = Vec::new();
            let next = poll_fn(|cx| {
                let order = poll_read_order(&peer, cx);
                was_deferred.push(order.is_pending());
                std::task::ready!(order);
                peer.socket.borrow_mut().poll_fill(cx).map_ok(<[u8]>::to_vec)
            });
            assert_eq!(next.await.unwrap(), b"next");
            let is_on_ring = !monoio::utils::is_legacy();
            assert!(was_deferred[0] == is_on_ring && was_deferred.len() <= 2, "{was_deferred:?}");
        });
    }

    #[test]
    fn a_request_that_has_come_waits_for_no_send() {
        on_each_driver(async |peer, _client| {
            peer.socket.borrow_mut().put_back(b"pipelined");
            peer.socket.borrow_mut().queue(b"reply");
            assert!(poll_read_order(&peer, &mut Context::from_waker(Waker::noop())).is_ready());
        });
    }

    #[test]
    fn a_send_that_stalls_is_handed_over_and_loses_nothing() {
        on_each_driver(async |peer, mut client| {
            let mut sent = Vec::new();
            for piece in (0..).map(|number: u32| number.to_le_bytes().repeat(2000)) {
                sent.extend(&piece);
                if send(&peer, &piece).await {
                    break;
                }
            }
            let mut received = vec![0; sent.len()];
            let reader = std::thread::spawn(move || client.read_exact(&mut received).map(|()| received));
            poll_fn(|cx| peer.socket.borrow_mut().poll_flush(cx)).await.unwrap();
            assert!(reader.join().unwrap().unwrap() == sent);
        });
    }

    #[test]
    fn a_send_that_fails_is_reported_to_the_connections_task() {
        on_each_driver(async |peer, client| {
            drop(client);
            while !send(&peer, b"anyone?").await {}
            assert!(keep_sending(&peer, &mut Context::from_waker(Waker::noop())).is_err());
        });
    }
}
