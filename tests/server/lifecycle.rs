//! Starting and stopping.

use rustix::process::Signal;
use serde_json::json;

use crate::cli::fails;
use crate::harness::{Server, eventually};
use crate::signaling::Room;

#[test]
fn development_mode_says_where_everything_is_and_answers_only_to_loopback_names() {
    let mut server = Server::prepare(&[]);
    server.run_command(server.tool(&[
        "serve",
        "--dev",
        "--listen",
        "127.0.0.1:0",
        "--cores",
        "2",
        "--io",
        "epoll",
    ]));
    for expected in ["cores        2", "I/O driver   epoll", &format!("http://{}/demo", server.address)] {
        assert!(server.banner.contains(expected), "{}", server.banner);
    }
    server.get("/v1/admin/stats").bearer(server.banner.rsplit(' ').next().unwrap()).send().expect(200);
    assert!(server.get("/demo").header("Origin", "http://localhost:5173").send().text.contains("<title>"));
    server.get("/demo").header("Host", "rebound.example").send().is_error(403, "forbidden");
}

#[test]
fn a_second_server_is_refused_the_port_and_the_directory_but_a_successor_is_not() {
    let mut first = Server::start_at_fixed_address(&[]);
    fails(first.serve(), "in use by another server");
    fails(Server::prepare(&[&format!("listen={}", first.address)]).serve(), "cannot listen");
    for _ in 0..3 {
        let _open = first.raw("GET");
        first.crash(2);
        assert_eq!(first.get("/readyz").send().status, 200);
    }
}

#[test]
fn a_drain_finishes_requests_ends_long_polls_and_keeps_rooms() {
    let mut server =
        Server::start(&["net.drain_timeout_secs=60", "net.body_timeout_secs=60", "net.max_wait_secs=600"]);
    let room = Room::new(&server);
    let guest = room.join(&server);
    let offer = json!({"type": "offer", "sdp": "v=0"});
    let head =
        format!("POST /rooms/{}/offer HTTP/1.1\r\nHost: a\r\nX-Access-Token: {}\r\n", room.code, room.host);
    let mut unfinished = server
        .raw(format!("{head}Expect: 100-continue\r\nContent-Length: {}\r\n\r\n", offer.to_string().len()));
    unfinished.reply().expect(100);
    let mut held = server.raw(format!(
        "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\nGET /rooms/{}?wait=600&sinceVersion=2 HTTP/1.1\r\nHost: a\r\nX-Access-Token: {guest}\r\n\r\n",
        room.code
    ));
    let mut idle = server.raw("GET /readyz HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!([held.reply().status, idle.reply().status], [200, 200]);

    server.signal(Signal::TERM);
    assert!(held.reply().json["version"] == 2 && idle.ends());
    // The cores begin to drain one after another.
    eventually(|| (0..40).all(|_| server.get("/readyz").send().status == 503));
    unfinished.send(offer.to_string());
    let finished = unfinished.reply();
    assert_eq!((finished.status, finished.header("connection")), (204, "close"));
    assert!(server.wait().success());

    server.settings.push("cores=3".into());
    server.run();
    assert_eq!(room.get(&server, &guest, "").send().json["offer"], offer);
    server.crash(2);
    room.get(&server, &guest, "").send().is_error(404, "not_found");
}

#[test]
fn a_protocol_that_is_turned_off_has_no_routes_and_keeps_its_data() {
    let mut server = Server::start(&["storage.purge_interval_secs=1", "log.level=debug"]);
    let user = crate::harness::wavry::Identity::user(&server);
    server.stop();
    server.settings.push("leases.enabled=false".into());
    server.run();
    server.await_log("compacted");
    assert!(user.log_in(&server).is_error(404, "not_found").json["meta"].is_null());
    server.settings.extend(["leases.enabled=true".into(), "signaling.enabled=false".into()]);
    server.crash(2);
    user.log_in(&server).expect(200);
    assert_eq!(["/rooms", "/demo"].map(|path| server.post(path).send().status), [404, 404]);
}
