//! `switchboard tunnel`, from a local socket to an echo service and back.

use std::os::unix::fs::PermissionsExt;

use switchboard::tunnel::{Identity, Peer};

use super::*;

fn id(master: &Server, key: &str) -> String {
    String::from_utf8(master.tool(&["tunnel", "id", "--key", key]).output().unwrap().stdout)
        .unwrap()
        .trim_end()
        .into()
}

/// It sends back each datagram, after the port that it came from. Its thread ends once it is idle.
fn echo_service() -> String {
    let service = socket();
    let address = service.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let mut datagram = [0; 2048];
        while let Ok((length, from)) = service.recv_from(&mut datagram) {
            service.send_to(&[&from.port().to_be_bytes(), &datagram[2..length]].concat(), from).unwrap();
        }
    });
    address
}

fn host(master: &Server, clients: &[&str]) -> Program {
    let mut command =
        master.tool(&["tunnel", "host", &url(master), "--key=host", "--to", &echo_service(), "--allow"]);
    command.args(clients.iter().map(|key| id(master, key)));
    let host = Program::start(command);
    host.says("waiting for clients");
    host
}

struct Tunnel {
    program: Program,
    socket: UdpSocket,
    sent: u64,
}

impl Tunnel {
    fn launch(master: &Server, key: &str) -> Program {
        Program::start(master.tool(&[
            "tunnel",
            "connect",
            &url(master),
            "--key",
            key,
            "--server",
            &id(master, "host"),
            "--listen=127.0.0.1:0",
        ]))
    }

    fn connect(master: &Server, key: &str) -> Self {
        let (program, socket) = (Self::launch(master, key), socket());
        socket.connect(program.says("listening on ")).unwrap();
        program.says("connected through relay");
        Self { program, socket, sent: 0 }
    }

    /// The port that the service saw, if the datagram came back in time.
    fn ping(&mut self, patience: Duration) -> Option<[u8; 2]> {
        self.sent += 1;
        let (datagram, mut echo) = ([&[0; 2], &self.sent.to_be_bytes()[..], &[7; 1390]].concat(), [0; 2048]);
        self.socket.send(&datagram).unwrap();
        self.socket.set_read_timeout(Some(patience)).unwrap();
        loop {
            let length = self.socket.recv(&mut echo).ok()?;
            if echo[2..length] == datagram[2..] {
                return Some([echo[0], echo[1]]);
            }
        }
    }

    fn is_carrying(&mut self) -> bool {
        self.ping(Duration::from_millis(500)).is_some()
    }

    /// Keeps up a flow, of which every datagram must come back.
    #[track_caller]
    fn lose_nothing_until(&mut self, mut is_done: impl FnMut(&Self) -> bool) {
        for _ in 0..3000 {
            for _ in 0..20 {
                assert!(self.ping(Duration::from_secs(30)).is_some(), "datagram {} was lost", self.sent);
                std::thread::sleep(Duration::from_millis(1));
            }
            if is_done(self) {
                return;
            }
        }
        panic!("it never happened");
    }
}

#[test]
fn an_id_is_made_once_and_kept_private() {
    let master = Server::prepare(&[]);
    let (first, key) = (id(&master, "key"), master.home.path().join("key"));
    assert_eq!((first.len(), id(&master, "key")), (43, first.clone()));
    assert_eq!(std::fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    let pem = std::fs::read_to_string(&key).unwrap();
    std::fs::write(&key, format!("\u{feff}{}", pem.replace('\n', "\r\n"))).unwrap();
    assert_eq!(id(&master, "key"), first);
    std::fs::write(&key, "not a key").unwrap();
    assert_eq!(
        (id(&master, "key"), std::fs::read_to_string(&key).unwrap()),
        (String::new(), "not a key".into())
    );
}

#[test]
fn a_host_serves_each_allowed_client_from_a_socket_of_its_own() {
    let master = master(&["leases.withhold_server_lease=true"]);
    // Every id here begins with a hyphen.
    for key in ["alice", "bob", "host"] {
        while !id(&master, key).starts_with('-') {
            let path = master.home.path().join(key);
            std::iter::repeat_with(|| {
                std::fs::remove_file(&path).and_then(|()| Identity::load_or_create(&path)).unwrap()
            })
            .find(|identity| identity.id().starts_with('-'));
        }
    }
    let (_relay, _host) = (Relay::start(&master, "relay", &[]), host(&master, &["alice", "bob"]));
    let ports = ["alice", "bob", "alice"]
        .map(|key| Tunnel::connect(&master, key))
        .map(|mut tunnel| tunnel.ping(Duration::from_secs(60)).unwrap());
    assert!(ports[0] != ports[1] && ports[1] != ports[2] && ports[0] != ports[2]);
    let mut stranger = Tunnel::launch(&master, "carol");
    assert!(!stranger.wait().success() && stranger.output().contains("403 forbidden"));
}

#[test]
fn a_host_checks_its_own_list_too() {
    let master = master(&[]);
    let _relay = Relay::start(&master, "relay", &[]);
    let [host, stranger, friend] = [1, 2, 3]
        .map(|seed| crate::harness::wavry::Identity::from_seed([seed; 32]).try_register(&master).unwrap());
    // The stranger's lease is from before the master was given the list.
    stranger.lease(&master, &host);
    let peer = |seed| {
        Peer::new(&format!("http://{}", master.address), Identity::from_seed(&[seed; 32]), |_, _| ()).unwrap()
    };
    let hosting = peer(1);
    let [replaced, listener] = [(); 2].map(|()| hosting.listen(std::slice::from_ref(&friend.id)).unwrap());
    drop(replaced);
    let (client, served) = (peer(3).connect(&host.id).unwrap(), listener.accept().unwrap());
    client.send(b"hello").unwrap();
    assert_eq!((served.peer_id(), served.recv().unwrap()), (&friend.id[..], b"hello".into()));
    assert!(client.send(&[0; 1401]).is_err());
    drop(client);
    assert_eq!(friend.get(&master, "/v1/sessions").json["data"]["sessions"][0]["status"], "ended");
}

#[test]
fn a_steady_flow_loses_nothing_across_ten_renewals_and_some_refreshed_tokens() {
    let master = master(&["leases.lease_ttl_secs=4", "leases.token_ttl_secs=8"]);
    let (relay, _host) = (Relay::start(&master, "relay", &["--grace-secs=5"]), host(&master, &["alice"]));
    let (mut tunnel, started) = (Tunnel::connect(&master, "alice"), std::time::Instant::now());
    // No lease is renewed later than 3.2 s after it is issued.
    tunnel.lose_nothing_until(|_| {
        started.elapsed() > Duration::from_secs(32)
            && relay.metric("relay_accepted_total") >= 22.0
            && master.metric(r#"http_requests_total{route="POST /v1/leases/renew",status="200"}"#) >= 10.0
    });
    assert!(master.metric(r#"http_requests_total{route="POST /v1/auth/refresh",status="200"}"#) >= 2.0);
}

#[test]
fn both_ends_move_from_a_draining_relay_without_loss_and_then_from_a_killed_one() {
    let master = master(&[]);
    let (mut first, host) = (Relay::start(&master, "first", &[]), host(&master, &["alice"]));
    let (mut tunnel, second) = (Tunnel::connect(&master, "alice"), Relay::start(&master, "second", &[]));
    first.program.signal(Signal::TERM);
    let moved = |relay: &Relay| format!("moved to relay {}", relay.id);
    tunnel.lose_nothing_until(|tunnel| {
        [&tunnel.program, &host].iter().all(|end| end.output().contains(&moved(&second)))
    });

    let third = Relay::start(&master, "third", &[]);
    second.program.signal(Signal::KILL);
    [&tunnel.program, &host].iter().for_each(|end| _ = end.says(&moved(&third)));
    tunnel.lose_nothing_until(|_| true);
    let relays = pool(&master);
    assert!(
        relays
            .as_array()
            .unwrap()
            .iter()
            .any(|relay| relay["relay_id"] == second.id && relay["trust"].as_f64() < Some(0.5))
    );
    assert!(first.program.wait().success());
}

#[test]
fn without_the_master_a_flow_lasts_for_its_lease_and_grace_and_resumes_with_it() {
    let mut master = master(&["leases.lease_ttl_secs=4", "leases.renew_grace_secs=1"]);
    let (_relay, _host) = (Relay::start(&master, "relay", &["--grace-secs=10"]), host(&master, &["alice"]));
    let mut tunnel = Tunnel::connect(&master, "alice");
    master.kill();
    let killed = std::time::Instant::now();
    tunnel.lose_nothing_until(|_| killed.elapsed() > Duration::from_secs(5));
    tunnel.program.says("waiting to renew");
    tunnel.program.says("nothing is coming through");
    assert!(!tunnel.is_carrying());
    master.run();
    eventually(|| tunnel.is_carrying());
}

#[test]
fn a_client_waits_for_a_relay_and_finds_a_restarted_host() {
    let master = master(&[]);
    let (first, program) = (host(&master, &["alice"]), Tunnel::launch(&master, "alice"));
    program.says("no_relays_available");
    let (_relay, socket) = (Relay::start(&master, "relay", &[]), socket());
    socket.connect(program.says("listening on ")).unwrap();
    let mut tunnel = Tunnel { program, socket, sent: 0 };
    eventually(|| tunnel.is_carrying());
    drop(first);
    let _second = host(&master, &["alice"]);
    eventually(|| tunnel.is_carrying());
    tunnel.program.signal(Signal::INT);
    assert!(tunnel.program.wait().success());
}
