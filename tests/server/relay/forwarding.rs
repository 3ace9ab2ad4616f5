//! The relay alone, spoken to in datagrams.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use uuid::Uuid;

use super::*;
use crate::harness::datagram::{ACCEPTED, PRESENT, REFUSED, forward, header, present};
use crate::harness::wavry::Identity;

/// Two users with a session, each with a socket.
struct Pair {
    users: [Identity; 2],
    sockets: [UdpSocket; 2],
    leases: Value,
    session: Uuid,
    sequence: u64,
}

impl Pair {
    fn leased(master: &Server) -> Self {
        let users = [(); 2].map(|()| Identity::user(master));
        eventually(|| users[0].try_lease(master, &users[1]).unwrap().status == 200);
        let leases = users[0].lease(master, &users[1]);
        Self {
            session: text(&leases["session_id"]).parse().unwrap(),
            users,
            sockets: [socket(), socket()],
            leases,
            sequence: 0,
        }
    }

    fn connected(master: &Server, relay: &Relay) -> Self {
        let pair = Self::leased(master);
        assert_eq!([0, 1].map(|role| pair.present(relay, role)), [Ok(()), Ok(())]);
        pair
    }

    fn proof(&self, role: usize) -> Vec<u8> {
        present(
            self.session,
            role as u8,
            &text(&self.leases[["client_lease", "server_lease"][role]]),
            &self.users[role].key,
        )
    }

    fn present(&self, relay: &Relay, role: usize) -> Result<(), u8> {
        offer(&self.sockets[role], relay, &self.proof(role))
    }

    fn renew(&mut self, master: &Server) {
        self.leases = self.users[0]
            .post(master, "/v1/leases/renew", json!({"session_id": self.session}))
            .expect(200)["data"]
            .take();
    }

    #[track_caller]
    fn assert_forwards(&mut self, relay: &Relay, payload: &[u8]) {
        self.sequence += 1;
        let datagram = forward(self.session, self.sequence, payload);
        for role in [0, 1] {
            self.sockets[role].send_to(&datagram, relay.address).unwrap();
            assert_eq!(receive(&self.sockets[1 - role]), datagram);
        }
    }
}

/// An error is the refusal's code.
fn offer(socket: &UdpSocket, relay: &Relay, datagram: &[u8]) -> Result<(), u8> {
    socket.send_to(datagram, relay.address).unwrap();
    let reply = receive(socket);
    assert_eq!(reply[4..20], datagram[4..20]);
    match (reply[2], &reply[20..]) {
        (ACCEPTED, fields) if fields.len() == 16 => Ok(()),
        (REFUSED, [0, code]) => Err(*code),
        _ => panic!("{reply:?}"),
    }
}

#[test]
fn sessions_on_every_core_are_forwarded_and_reported_to_the_master() {
    let master = master(&["leases.heartbeat_secs=2"]);
    let relay = Relay::start(&master, "relay", &["--region=EU-west-1", "--max-mbps=500"]);
    let mut pairs: Vec<_> = (0..12).map(|_| Pair::connected(&master, &relay)).collect();
    for pair in &mut pairs {
        [0, 1, 1400].into_iter().for_each(|size| pair.assert_forwards(&relay, &vec![7; size]));
    }
    pairs[0].sockets[0].send_to(&pairs[0].proof(0), relay.address).unwrap();
    let expiry = (pairs[0].leases["expires_at"].as_u64().unwrap() * 1000).to_be_bytes();
    let accepted = [
        &header(ACCEPTED, pairs[0].session),
        &expiry[..],
        &50_000u32.to_be_bytes(),
        &100_000u32.to_be_bytes(),
    ];
    assert_eq!(receive(&pairs[0].sockets[0]), accepted.concat());
    // A session that was leased and never presented is not load.
    Pair::leased(&master);
    eventually(|| {
        pool(&master)[0]["active_sessions"] == 12 && relay.metric("relay_forwarded_packets_total") == 72.0
    });
    let listed = &pool(&master)[0];
    assert_eq!(
        json!([listed["relay_id"], listed["region"], listed["capacity"]["mbps"]]),
        json!([relay.id, "eu-west-1", 500])
    );
}

#[test]
fn datagrams_that_the_kernel_has_joined_reach_their_own_sessions() {
    let master = master(&[]);
    let (relay, shared) = (Relay::start(&master, "relay", &[]), socket());
    let pairs: Vec<_> = (0..8).map(|_| Pair::leased(&master)).collect();
    for pair in &pairs {
        assert_eq!([offer(&shared, &relay, &pair.proof(0)), pair.present(&relay, 1)], [Ok(()), Ok(())]);
    }
    let datagrams: Vec<_> = pairs.iter().map(|pair| forward(pair.session, 1, b"one size")).collect();
    let send = async {
        let socket = net::UdpSocket::new(shared).unwrap();
        datagrams.iter().for_each(|datagram| socket.send(relay.address.into(), &[datagram]));
        socket.flush();
    };
    net::run(net::Driver::Epoll, send).unwrap();
    assert_eq!(Vec::from_iter(pairs.iter().map(|pair| receive(&pair.sockets[1]))), datagrams);
}

#[test]
fn each_refusal_has_its_code_and_a_thief_takes_no_place() {
    let master = master(&["leases.heartbeat_secs=2", "leases.lease_ttl_secs=8"]);
    let relay = Relay::start(&master, "relay", &["--max-sessions=1"]);
    let mut late = Pair::leased(&master);
    // A heartbeat frees the place that it has not taken.
    eventually(|| pool(&master)[0]["active_sessions"] == 0);
    let mut pair = Pair::leased(&master);
    let (proof, thief) = (pair.proof(0), socket());
    assert_eq!([offer(&pair.sockets[0], &relay, &proof), pair.present(&relay, 1)], [Ok(()), Ok(())]);
    late.renew(&master);
    assert_eq!(late.present(&relay, 0), Err(4));

    let stolen = present(pair.session, 1, &text(&pair.leases["server_lease"]), &pair.users[0].key);
    assert_eq!([&proof, &stolen, &proof[..40]].map(|datagram| offer(&thief, &relay, datagram)), [Err(2); 3]);
    thief.send_to(&forward(pair.session, 1, b"forged"), relay.address).unwrap();
    pair.assert_forwards(&relay, b"genuine");
    relay.program.says("--max-sessions is 80% used");
    let other = Relay::start(&master, "other", &[]);
    pair.renew(&master);
    assert_eq!(pair.present(&other, 0), Err(3));
    assert!(
        (0..5000).any(|_| offer(&thief, &relay, &present(pair.session, 0, "", &pair.users[0].key)) == Err(6))
    );
    eventually(|| late.present(&relay, 0) == Err(1));
}

#[test]
fn a_rotated_key_is_followed_without_a_refusal() {
    let master = master(&[]);
    let relay = Relay::start(&master, "relay", &[]);
    let (before, key) = (Pair::leased(&master), || master.get("/.well-known/wavry-id").send().text);
    let old = key();
    assert!(master.tool(&["keys", "rotate"]).output().unwrap().status.success());
    eventually(|| key() != old);
    Pair::connected(&master, &relay).assert_forwards(&relay, b"new");
    assert_eq!(before.present(&relay, 0), Ok(()));
}

#[test]
fn a_flood_of_bad_leases_stops_neither_forwarding_nor_renewing() {
    let master = master(&[]);
    let relay = Relay::start(&master, "relay", &[]);
    let (mut pair, is_over) = (Pair::connected(&master, &relay), AtomicBool::new(false));
    // A real lease with a false proof costs two verifications. Each address has its own allowance.
    let bad = present(pair.session, 1, &text(&pair.leases["server_lease"]), &pair.users[0].key);
    let sources: Vec<_> =
        (1..=100).map(|host| UdpSocket::bind(format!("127.0.0.{host}:0")).unwrap()).collect();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..3000).take_while(|_| !is_over.load(Relaxed)) {
                sources.iter().for_each(|source| _ = source.send_to(&bad, relay.address));
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        eventually(|| relay.metric("relay_refused_total{reason=\"rate_limited\"}") > 0.0);
        for _ in 0..3 {
            pair.renew(&master);
            assert_eq!([0, 1].map(|role| pair.present(&relay, role)), [Ok(()), Ok(())]);
            (0..20).for_each(|_| pair.assert_forwards(&relay, b"steady"));
        }
        is_over.store(true, Relaxed);
    });
}

#[test]
fn it_waits_for_a_master_forwards_without_one_and_registers_again() {
    let mut master = master(&["leases.heartbeat_secs=1"]);
    master.stop();
    let program = Relay::launch(&master, "relay", &[]);
    program.says("cannot be reached");
    master.run();
    let relay =
        Relay { address: program.says("udp://").parse().unwrap(), id: program.says("  id "), program };
    master.delete(&format!("/v1/relays/{}", relay.id)).bearer(ADMIN_TOKEN).send().expect(200);
    eventually(|| pool(&master)[0]["relay_id"] == relay.id);
    let mut pair = Pair::leased(&master);
    master.kill();
    assert_eq!([0, 1].map(|role| pair.present(&relay, role)), [Ok(()), Ok(())]);
    pair.assert_forwards(&relay, b"alone");
}

#[test]
fn on_sigterm_it_withdraws_forwards_until_its_sessions_leave_and_keeps_its_id() {
    let master = master(&[]);
    let mut relay = Relay::start(&master, "relay", &[]);
    let mut pair = Pair::connected(&master, &relay);
    relay.program.signal(Signal::TERM);
    eventually(|| {
        pair.assert_forwards(&relay, b"draining");
        pool(&master) == json!([])
    });
    pair.assert_forwards(&relay, b"withdrawn");
    assert!(relay.program.wait().success());
    assert_eq!(Relay::start(&master, "relay", &[]).id, relay.id);
}

#[test]
fn what_cannot_work_is_refused_at_the_start() {
    let master = Server::start(&[]);
    let public = "--public-address=203.0.113.1:4000";
    let running = Relay::start(&master, "taken", &[public]);
    let error = |flags: &[&str]| {
        let output = master.tool(&[&["relay"], flags].concat()).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    let (url, taken) = (url(&master), format!("--listen={}", running.address));
    for (flags, message) in [
        (&[&url[..]][..], "give --public-address"),
        (&[&url, public, "--public-address=[2001:db8::1]:4000"], "give --listen [::]:4000"),
        (&["--master=example.com"], "expected the master's URL"),
        (&[&url, "--listen=127.0.0.1:0"], "public addresses"),
        (&[&url, &taken], "cannot listen"),
        (&[&url, "--listen=127.0.0.1:0", public, "--data-dir=taken"], "another relay"),
    ] {
        assert!(error(flags).contains(message), "{flags:?}");
    }
    // What is not ours gets no answer, so the first reply is to the second datagram.
    let client = socket();
    client.send_to(&[&[0x57, 2][..], &[1; 60]].concat(), running.address).unwrap();
    assert_eq!(offer(&client, &running, &[header(PRESENT, Uuid::nil()), vec![0; 2]].concat()), Err(2));
}
