//! Real sockets on loopback, on both drivers.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::*;
use crate::{Driver, Signal, probe_uring, run, spawn};

fn on_each_driver(test: impl AsyncFn() + Copy + Send + 'static) {
    for driver in probe_uring(1).map(|()| Driver::Uring).into_iter().chain([Driver::Epoll]) {
        std::thread::spawn(move || run(driver, test()).unwrap()).join().unwrap();
    }
}

fn bound(address: &str) -> (Rc<UdpSocket>, SocketAddr) {
    let socket = listen_udp(address.parse().unwrap(), 1).unwrap().remove(0);
    let address = socket.local_addr().unwrap();
    (UdpSocket::new(socket).unwrap().into(), address)
}

/// The next `count` datagrams that come to `socket`.
async fn collect(socket: Rc<UdpSocket>, count: usize) -> Vec<(Path, Vec<u8>)> {
    let seen = Rc::new((RefCell::new(Vec::new()), Signal::default()));
    let theirs = seen.clone();
    spawn(async move {
        let keep = |received: &Received| {
            theirs.0.borrow_mut().extend(received.iter().map(|(path, bytes)| (path, bytes.to_vec())));
            theirs.1.raise();
        };
        socket.serve(keep).await;
    });
    while seen.0.borrow().len() < count {
        crate::timeout(Duration::from_secs(60), seen.1.wait()).await.unwrap();
    }
    seen.0.take()
}

#[test]
fn runs_of_any_sizes_arrive_as_the_datagrams_that_were_sent() {
    on_each_driver(async || {
        let ((sender, from), (receiver, to)) = (bound("127.0.0.1:0"), bound("127.0.0.1:0"));
        let sizes = [[1200; 70].as_slice(), &[300, 300, 1200, 9000, 1], &[10; 70], &[20, 30]].concat();
        let sent: Vec<_> =
            (0u8..).zip(sizes).map(|(number, size)| (from.into(), vec![number; size])).collect();
        sent.iter().for_each(|(_, bytes)| sender.send(to.into(), &[&bytes[..1], &bytes[1..]]));
        sender.flush();
        assert_eq!(collect(receiver, sent.len()).await, sent);
    });
}

#[test]
fn a_refused_datagram_does_not_hold_up_the_rest() {
    on_each_driver(async || {
        let ((sender, _), (receiver, to)) = (bound("127.0.0.1:0"), bound("127.0.0.1:0"));
        let nowhere = SocketAddr::new(to.ip(), 0);
        for (to, byte) in [(to, 1), (nowhere, 2), (nowhere, 3), (to, 4)] {
            sender.send(to.into(), &[&[byte]]);
        }
        sender.flush();
        let bytes: Vec<_> = collect(receiver, 2).await.into_iter().flat_map(|(_, bytes)| bytes).collect();
        assert_eq!((bytes, sender.unsent()), (vec![1, 4], 2));
    });
}

#[test]
fn a_wildcard_socket_answers_from_the_address_that_was_asked() {
    on_each_driver(async || {
        let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok();
        for wildcard in ["0.0.0.0:0"].into_iter().chain(has_ipv6.then_some("[::]:0")) {
            let ((server, address), (client, own)) = (bound(wildcard), bound("127.0.0.1:0"));
            let asked = SocketAddr::from((Ipv4Addr::new(127, 0, 0, 7), address.port()));
            client.send(asked.into(), &[b"ping"]);
            client.flush();
            let (path, _) = collect(server.clone(), 1).await.remove(0);
            assert_eq!(path, Path { remote: own, local: Some(asked.ip()) });
            (0..2).for_each(|_| server.send(path, &[b"pong"]));
            server.flush();
            assert_eq!(collect(client, 2).await, vec![(asked.into(), b"pong".to_vec()); 2]);
        }
    });
}

#[test]
fn a_socket_that_never_runs_dry_leaves_the_core_time_for_other_work() {
    on_each_driver(async || {
        let ((socket, own), handled) = (bound("127.0.0.1:0"), Rc::new(Cell::new(0usize)));
        // Growing sizes keep them from being joined. Each is sent back to the socket for ever.
        (1..100).for_each(|size| socket.send(own.into(), &[&vec![0; size]]));
        socket.flush();
        let count = handled.clone();
        spawn(async move {
            let echo = |received: &Received| {
                received.iter().for_each(|(path, bytes)| socket.send(path, &[bytes]));
                count.update(|count| count + received.count());
            };
            socket.serve(echo).await;
        });
        while handled.get() < 20 * DATAGRAMS_PER_TURN {
            let before = handled.get();
            yield_now().await;
            assert!(handled.get() - before <= 4 * DATAGRAMS_PER_TURN);
        }
    });
}

#[test]
fn a_port_that_is_served_cannot_be_bound_again() {
    let first = listen_udp("127.0.0.1:0".parse().unwrap(), 2).unwrap();
    let again = listen_udp(first[0].local_addr().unwrap(), 2);
    assert_eq!(again.unwrap_err().kind(), io::ErrorKind::AddrInUse);
}

#[test]
fn steering_goes_by_the_chosen_byte() {
    let sockets = listen_udp("127.0.0.1:0".parse().unwrap(), 3).unwrap();
    steer_by_byte(&sockets, 1).unwrap();
    let client = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for byte in 0..9 {
        client.send_to(&[0, byte], sockets[0].local_addr().unwrap()).unwrap();
        let (socket, mut datagram) = (&sockets[byte as usize % 3], [0; 2]);
        socket.set_nonblocking(false).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        assert_eq!((socket.recv(&mut datagram).unwrap(), datagram), (2, [0, byte]));
    }
}
