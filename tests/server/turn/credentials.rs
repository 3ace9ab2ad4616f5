//! The routes that hand out ICE servers.

use super::*;

const PATH: &str = "/v1/ice-servers";

fn urls(reply: &Value) -> Value {
    reply["iceServers"].as_array().unwrap().iter().map(|server| server["urls"].clone()).collect()
}

#[test]
fn it_is_off_until_it_is_asked_for() {
    let server = Server::start(&[]);
    let [created, joined] = room(&server);
    assert!(created.get("iceServers").is_none() && joined.get("iceServers").is_none());
    let own = server.get(&format!("/rooms/{}/ice-servers", text(&created["code"])));
    assert_eq!(
        own.header("X-Access-Token", &text(&joined["guestToken"])).send().expect(200),
        json!({"iceServers": []})
    );
    server.get(PATH).send().is_error(404, "not_found");
    assert_eq!(server.raw(Request::binding().unsigned()).reply().status, 400);
}

#[test]
fn either_token_gets_fresh_credentials_for_its_room() {
    let server = Server::start(&[ON]);
    let [created, joined] = room(&server);
    let ask = |token: &str| {
        server
            .get(&format!("/rooms/{}/ice-servers", text(&created["code"])))
            .header("X-Access-Token", token)
            .send()
    };
    ask(&text(&room(&server)[0]["ownerToken"])).is_error(403, "forbidden");
    for (token, other) in [(&created["ownerToken"], &joined), (&joined["guestToken"], &created)] {
        let replies = [&ask(&text(token)).expect(200), other];
        let [mut alice, mut bob] =
            connect(replies.map(|reply| TurnClient::from_reply(Socket::udp(server.address), reply)));
        assert_relays(&mut alice, &mut bob, b"hi");
    }
}

#[test]
fn only_urls_that_can_work_are_offered() {
    let at = |address| {
        json!([
            [format!("stun:{address}")],
            [format!("turn:{address}?transport=udp"), format!("turn:{address}?transport=tcp")]
        ])
    };
    let server = Server::start(&[ON]);
    for (host, address) in [
        ("a.example:8443", "a.example:8443"),
        ("A.example", "a.example:80"),
        ("[2001:db8::1]:81", "[2001:db8::1]:81"),
    ] {
        assert_eq!(urls(&server.get(PATH).header("Host", host).send().expect(200)), at(address));
    }
    assert_eq!(
        urls(&server.get(PATH).header("X-Forwarded-For", "203.0.113.1").send().expect(200)),
        json!([])
    );
    server.await_log("set turn.urls");
    for (settings, offered) in [
        (&["net.public_url=http://b.example:3478"][..], at("b.example:3478")),
        (&["net.public_url=https://b.example"], json!([])),
        (&["net.trusted_proxies=127.0.0.1"], json!([])),
        (
            &["net.trusted_proxies=127.0.0.1", "turn.urls=turn:c.example,stun:c.example"],
            json!([["stun:c.example"], ["turn:c.example"]]),
        ),
    ] {
        assert_eq!(
            urls(&Server::start(&[&[ON], settings].concat()).get(PATH).send().expect(200)),
            offered,
            "{settings:?}"
        );
    }
}

#[test]
fn other_libraries_get_credentials_on_the_terms_of_creating_a_room() {
    let server = Server::start(&[
        ON,
        "signaling.enabled=false",
        "signaling.jwt.hs256_secret=sesame",
        "rate_limits.enabled=true",
        "turn.credentials_per_min=3",
    ]);
    let key = jsonwebtoken::EncodingKey::from_secret(b"sesame").unwrap();
    let token = jsonwebtoken::encode(&Default::default(), &json!({"exp": u32::MAX}), &key).unwrap();
    server
        .get(PATH)
        .bearer(&token)
        .header("Origin", "https://elsewhere.example")
        .send()
        .is_error(403, "forbidden");
    server.get(PATH).send().is_error(401, "unauthorized");
    let peer = |()| {
        TurnClient::from_reply(
            Socket::udp(server.address),
            &server.get(PATH).bearer(&token).send().expect(200),
        )
    };
    let [mut alice, mut bob] = connect([(); 2].map(peer));
    assert_relays(&mut alice, &mut bob, b"hi");
    assert_ne!(
        server.get(PATH).bearer(&token).send().is_error(429, "rate_limited").header("Retry-After"),
        ""
    );
}

#[test]
fn an_applications_own_server_makes_credentials_with_the_secret() {
    let server = Server::start(&[ON, "turn.secret=north"]);
    let peer =
        |secret, username| TurnClient::new(Socket::udp(server.address), Login::from_secret(secret, username));
    assert_eq!(peer("south", "4000000000:a").call(Request::allocate()), Err(401));
    assert_eq!(peer("north", "1000000000:a").call(Request::allocate()), Err(401));
    let issued = TurnClient::from_reply(Socket::tcp(server.address), &server.get(PATH).send().expect(200));
    let [mut alice, mut bob] = connect([peer("north", "4000000000:a"), issued]);
    assert_relays(&mut alice, &mut bob, b"hi");
    assert!(!server.log().contains("north"));
}

#[test]
fn another_turn_server_can_be_named_if_its_secret_is_given() {
    let elsewhere = "turn.urls=turns:turn.example:443?transport=tcp";
    let refused = Server::prepare(&[elsewhere]).serve().output().unwrap();
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("turn.secret"));
    let server = Server::start(&[elsewhere, "turn.secret=north"]);
    let offered = room(&server)[1]["iceServers"].clone();
    let Login { username, password, .. } = Login::from_secret("north", &text(&offered[0]["username"]));
    assert_eq!(
        offered,
        json!([{"urls": ["turns:turn.example:443?transport=tcp"], "username": username, "credential": password}])
    );
    assert_eq!(server.raw(Request::binding().unsigned()).reply().status, 400);
}

/// In a cluster, these come from random nodes.
#[test]
fn every_node_takes_the_credentials_and_so_does_a_restarted_one() {
    let mut server = Server::start(&[ON]);
    let replies = room(&server);
    for _ in 0..2 {
        for node in server.each_node() {
            let [mut alice, mut bob] = connect(
                replies.each_ref().map(|reply| TurnClient::from_reply(Socket::udp(node.address), reply)),
            );
            assert_relays(&mut alice, &mut bob, b"hi");
        }
        server.stop();
        server.run();
    }
}
