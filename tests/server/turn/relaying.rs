//! Packets through real sockets.

use std::net::{SocketAddr, UdpSocket};

use super::*;

#[test]
fn peers_on_any_cores_and_transports_reach_each_other() {
    let server = Server::start(&[ON]);
    let transports = [Socket::udp, Socket::tcp];
    for number in 0..24 {
        let [mut alice, mut bob] =
            call(&server, [number % 2, number / 2 % 2].map(|which| transports[which](server.address)));
        for size in [0, 1, 1199, 2048] {
            assert_relays(&mut alice, &mut bob, &vec![number as u8; size]);
            assert_relays(&mut bob, &mut alice, &vec![!number as u8; size]);
        }
        let burst: Vec<_> = (0..40).map(|byte| vec![byte; 1200]).collect();
        burst.iter().for_each(|payload| alice.socket.send(&channel_data(CHANNEL, payload)));
        burst.into_iter().for_each(|payload| assert_eq!(bob.arrival(), Arrival::Channel(CHANNEL, payload)));
    }
    let node = server.each_node().next().unwrap();
    assert_eq!(crate::harness::metric(&node, "turn_relayed_packets_total"), 24.0 * 48.0);
    // The streams have closed, and only the allocations over UDP are left.
    eventually(|| crate::harness::metric(&node, "turn_allocations") == 24.0);
}

#[test]
fn a_wildcard_listener_answers_from_the_address_asked_and_relays_between_families() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let server = Server::start(&[ON, "listen=[::]:0"]);
    // A connected socket takes datagrams from nowhere else.
    let mut sockets = ["127.0.0.9", "::1"]
        .map(|ip| Socket::udp(SocketAddr::new(ip.parse().unwrap(), server.address.port())));
    for socket in &mut sockets {
        let response = Login::new("", "").call(&Request::binding(), |packet| socket.exchange(packet));
        assert_eq!(response.unwrap().mapped(), socket.address());
    }
    let [mut v4, mut v6] = call(&server, sockets);
    assert_relays(&mut v4, &mut v6, b"four");
    assert_relays(&mut v6, &mut v4, b"six");
}

#[test]
fn nothing_reaches_another_room_or_a_socket_that_has_not_authenticated() {
    let server = Server::start(&[ON]);
    let peer = |reply: &Value| TurnClient::from_reply(Socket::udp(server.address), reply);
    let [mut alice, mut stranger] = connect([peer(&room(&server)[0]), peer(&room(&server)[1])]);
    let mut bystander = Socket::udp(server.address);
    assert_eq!(alice.call(Request::permission(bystander.address())), Err(403));
    alice.socket.send(&send_indication(bystander.address(), b"hi"));
    alice.socket.send(&channel_data(CHANNEL, b"hi"));
    eventually(|| (dropped(&server, "no_permission"), dropped(&server, "no_peer")) == (1.0, 1.0));
    // What each receives next is the response to its own request.
    stranger.call(Request::refresh(600)).unwrap();
    Login::new("", "").call(&Request::binding(), |packet| bystander.exchange(packet)).unwrap();
}

#[test]
fn a_malformed_datagram_is_dropped_and_a_malformed_stream_is_closed() {
    let server = Server::start(&[ON]);
    let [mut alice, mut bob] = call(&server, [Socket::udp(server.address), Socket::tcp(server.address)]);
    for junk in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0; 20], &[0x40, 0, 0xff, 0xff]] {
        alice.socket.send(junk);
    }
    bob.socket.send(&channel_data(CHANNEL, &[0; 60_000]));
    assert_relays(&mut alice, &mut bob, b"still here");
    assert_relays(&mut bob, &mut alice, b"me too");
    assert_eq!((dropped(&server, "malformed"), dropped(&server, "too_large")), (3.0, 1.0));
    assert!(server.raw([0; 20]).ends());
    let mut raw = server.raw(Request::binding().unsigned());
    std::io::Read::read_exact(&mut raw.0, &mut [0; 32]).unwrap();
    raw.send("\u{80}GET / HTTP/1.1\r\n\r\n");
    assert!(raw.ends());
}

#[test]
fn a_stream_is_kept_only_while_it_has_an_allocation() {
    let server = Server::start(&[ON, "net.header_timeout_secs=3", "net.idle_timeout_secs=1"]);
    let [mut alice, mut bob] =
        connect(room(&server).map(|reply| TurnClient::from_reply(Socket::tcp(server.address), &reply)));
    for _ in 0..2 {
        assert!(server.raw([0, 1]).ends());
    }
    assert_relays(&mut alice, &mut bob, b"hi");
}

#[test]
fn a_stream_that_stops_reading_loses_packets_and_keeps_its_framing() {
    let server = Server::start(&[ON]);
    let [mut alice, mut bob] = call(&server, [(); 2].map(|()| Socket::tcp(server.address)));
    let burst = channel_data(CHANNEL, &[7; 1201]).repeat(500);
    eventually(|| {
        alice.socket.send(&burst);
        dropped(&server, "congested") > 5000.0
    });
    let mut kept = 0;
    bob.socket.send(&Request::binding().unsigned());
    while let packet @ [0x40, ..] = &bob.socket.receive()[..] {
        assert_eq!(packet, &burst[..1208]);
        kept += 1;
    }
    assert!(kept > 0);
}

#[test]
fn stopping_does_not_wait_for_relayed_calls() {
    let mut server = Server::start(&[ON, "net.drain_timeout_secs=600"]);
    let _call = call(&server, [Socket::udp(server.address), Socket::tcp(server.address)]);
    server.stop();
}

#[test]
fn a_taken_udp_port_stops_the_start_unless_only_dev_asked_for_it() {
    if crate::harness::is_cluster() {
        return eprintln!("skipped: three nodes cannot share one port");
    }
    let (taken, _) = std::iter::repeat_with(|| UdpSocket::bind("127.0.0.77:0").unwrap())
        .find_map(|udp| {
            std::net::TcpListener::bind(udp.local_addr().unwrap()).ok().map(|tcp| (udp, drop(tcp)))
        })
        .unwrap();
    let listen = format!("listen={}", taken.local_addr().unwrap());
    let refused = Server::prepare(&[&listen, "--dev", ON]).serve().output().unwrap();
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("cannot listen on UDP")
    );
    let server = Server::start(&[&listen, "--dev"]);
    server.await_log("TCP only");
    assert_eq!(
        room(&server)[0]["iceServers"][0]["urls"],
        json!([format!("turn:{}?transport=tcp", server.address)])
    );
    let [mut alice, mut bob] = call(&server, [(); 2].map(|()| Socket::tcp(server.address)));
    assert_relays(&mut alice, &mut bob, b"hi");
}
