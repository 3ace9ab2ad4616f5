//! The targets that send packets.

#[path = "../tests/server/harness/datagram.rs"]
mod datagram;
#[path = "../tests/server/harness/stun.rs"]
mod stun;

use std::cell::{Cell, RefCell};
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, UdpSocket};

use base64_simd::URL_SAFE_NO_PAD;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::json;
use stun_types::attribute::{Attribute, RawAttribute};
use stun_types::message::MessageType;

use self::stun::{Login, Request, channel_data, send_indication};
use crate::Target;
use crate::server::{PATIENCE, Server, spawn};

fn udp(server: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(server).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Sends a STUN request, and passes over whatever comes before its response.
fn exchange(socket: &UdpSocket, request: &[u8]) -> Vec<u8> {
    socket.send(request).unwrap();
    let mut packet = [0; 4096];
    loop {
        let length = socket.recv(&mut packet).unwrap();
        if length >= 20 && packet[8..20] == request[8..20] {
            return packet[..length].into();
        }
    }
}

/// The input's method and attributes, as a request that can be signed.
fn as_request(input: &[u8]) -> Option<Request> {
    let (mut request, mut rest) = (
        Request::new(MessageType::from_bytes(input.get(..2)?).ok()?.method()),
        input.get(20..1000.min(input.len()))?,
    );
    while let Ok(attribute) = RawAttribute::from_bytes(rest) {
        rest = rest.get(4 + attribute.value.len().next_multiple_of(4)..).unwrap_or_default();
        // Those that signing adds.
        if ![0x6, 0x8, 0x14, 0x15, 0x1c, 0x8028].contains(&attribute.get_type().value()) {
            request = request.with(attribute.into_owned());
        }
    }
    Some(request)
}

/// Each input goes as a datagram from a client with an allocation, as a signed request, and as a stream.
pub(crate) fn turn() -> (Vec<Vec<u8>>, Target) {
    let address = Server::start(&["turn.enabled=true", "turn.secret=fuzz"]).address;
    let (socket, login) = (udp(address), RefCell::new(Login::from_secret("fuzz", "4000000000:fuzz")));
    let peer = "192.0.2.1:2000".parse().unwrap();
    let requests = [
        Request::binding(),
        Request::allocate(),
        Request::refresh(0),
        Request::permission(peer),
        Request::channel(0x4001, peer),
    ];
    let mut seeds = Vec::from(requests.map(|request| request.unsigned()));
    seeds.extend([send_indication(peer, b"hello"), channel_data(0x4000, b"hello")]);
    let target = move |input: &[u8]| {
        let call = |request: Request| login.borrow_mut().call(&request, |packet| exchange(&socket, packet));
        // An earlier input may have ended the allocation. Its channel leads back to itself.
        if let Ok(allocated) = call(Request::allocate()) {
            call(Request::channel(0x4000, allocated.relayed())).unwrap();
        }
        socket.send(input).unwrap();
        if let Some(request) = as_request(input) {
            exchange(&socket, &login.borrow().sign(&request));
        }
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.write_all(input).and_then(|()| stream.shutdown(Shutdown::Write));
        let ending = stream.read_to_end(&mut Vec::new());
        assert!(
            !ending.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
            "the stream was left open"
        );
    };
    (seeds, Box::new(target))
}

/// Each input goes from a stranger, and from a peer of a running session, which must go on running.
pub(crate) fn relay() -> (Vec<Vec<u8>>, Target) {
    let master = Server::start(&["leases.allow_private_endpoints=true", "leases.lease_ttl_secs=900"]);
    let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    spawn(vec![
        "relay".into(),
        format!("--master=http://{}", master.address),
        format!("--listen={address}"),
        format!("--data-dir={}", tempfile::tempdir().unwrap().keep().display()),
        "--cores=1".into(),
        "--grace-secs=1000000".into(),
    ]);
    let keys = [1, 2].map(|seed| SigningKey::from_bytes(&[seed; 32]));
    let [(client, token), (server, _)] = keys.each_ref().map(|key| {
        let id = URL_SAFE_NO_PAD.encode_to_string(key.verifying_key());
        let user = json!({"wavry_id": id, "display_name": "fuzz"});
        let challenge = master.get("POST /v1/auth/register", "", user, "/data/challenge");
        let signature = hex::encode(key.sign(&URL_SAFE_NO_PAD.decode_to_vec(challenge).unwrap()).to_bytes());
        let proof = json!({"wavry_id": id, "signature": signature});
        (id, master.get("POST /v1/auth/register/verify", "", proof, "/data/session_token"))
    });
    let pair = json!({"client_id": client, "server_id": server}).to_string();
    let mut attempts = std::iter::repeat_with(|| master.call("POST /v1/leases/request", &token, &pair));
    let leases = attempts.find(|(status, _)| *status == 200).unwrap().1["data"].take();
    let (session, sockets) =
        (leases["session_id"].as_str().unwrap().parse().unwrap(), [(); 3].map(|()| udp(address)));
    let mut seeds =
        vec![datagram::forward(session, 0, b"hello"), datagram::header(datagram::REFUSED, session)];
    for (role, field) in ["client_lease", "server_lease"].into_iter().enumerate() {
        seeds.push(datagram::present(session, role as u8, leases[field].as_str().unwrap(), &keys[role]));
        sockets[role].send(&seeds[2 + role]).unwrap();
        assert_eq!(sockets[role].recv(&mut [0; 64]).unwrap(), 36);
    }
    sockets[2].set_nonblocking(true).unwrap();
    let (sequence, longest) = (Cell::new(0), Cell::new(0));
    let target = move |input: &[u8]| {
        let ([client, server, stranger], mut reply) = (&sockets, [0; 2048]);
        longest.set(longest.get().max(input.len()));
        [stranger, client].iter().for_each(|socket| _ = socket.send(input).unwrap());
        // An input may have moved the client's window, so the server is the one that sends.
        let marker = datagram::forward(session, sequence.replace(sequence.get() + 1), b"marker");
        server.send(&marker).unwrap();
        while client.recv(&mut reply).map(|length| reply[..length] != marker).unwrap() {}
        while let Ok(length) = stranger.recv(&mut reply) {
            assert!(
                reply[2] == datagram::REFUSED && length <= longest.get(),
                "a stranger got {:?}",
                &reply[..length]
            );
        }
    };
    (seeds, Box::new(target))
}
