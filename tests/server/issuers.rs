//! JWTs from a real issuer: its kinds of key, their rotation, and why a token is refused.

use std::sync::{Arc, Mutex};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cli::fails;
use crate::harness::chat::Device;
use crate::harness::{Server, StandIn, eventually, in_parallel, now_ms, rsa_key, text};

struct Signer {
    header: Header,
    key: EncodingKey,
}

impl Signer {
    fn new(algorithm: Algorithm, id: &str) -> Self {
        let curve = |curve| {
            EncodingKey::from_ec_der(EcdsaKeyPair::generate(curve).unwrap().to_pkcs8v1().unwrap().as_ref())
        };
        let key = match algorithm {
            Algorithm::ES256 => curve(&ECDSA_P256_SHA256_FIXED_SIGNING),
            Algorithm::ES384 => curve(&ECDSA_P384_SHA384_FIXED_SIGNING),
            _ => EncodingKey::from_rsa_pem(rsa_key().0.as_bytes()).unwrap(),
        };
        let mut header = Header::new(algorithm);
        header.kid = Some(id.into());
        Self { header, key }
    }

    fn jwk(&self) -> Value {
        let mut jwk = json!(Jwk::from_encoding_key(&self.key, self.header.alg).unwrap());
        jwk["kid"] = json!(self.header.kid);
        jwk
    }

    /// A good token, but for the `changes`.
    fn token(&self, changes: Value) -> String {
        let mut claims = json!({"sub": "alice", "aud": "chat", "iss": "us", "exp": now_ms() / 1000 + 600});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        jsonwebtoken::encode(&self.header, &claims, &self.key).unwrap()
    }

    fn starts(&self, server: &Server) -> u16 {
        Device::try_start(server, &self.token(json!({}))).status
    }
}

fn write_set(server: &Server, keys: &[Value]) {
    std::fs::write(server.home.path().join("jwks.json"), json!({"keys": keys}).to_string()).unwrap();
}

#[test]
fn keys_at_a_url_are_followed_and_the_last_good_ones_are_kept() {
    let [old, new, forged] = ["old", "new", "forged"].map(|id| Signer::new(Algorithm::ES256, id));
    let published = Arc::new(Mutex::new(json!({"keys": [old.jwk()]})));
    let current = published.clone();
    let issuer = StandIn::start(move |_, _| ("200 OK", current.lock().unwrap().to_string()));
    let url = format!("gateway.jwt.jwks_url={}", issuer.url);
    fails(Server::prepare(&[&url]).serve(), "needs gateway.jwt.audience");
    fails(Server::prepare(&["gateway.jwt.jwks_url=http://example.com/keys"]).serve(), "https://");

    let server = Server::start(&[&url, r#"gateway.jwt.audience=["other", "chat"]"#]);
    eventually(|| issuer.calls() == 1);
    *published.lock().unwrap() = json!({"keys": [new.jwk()]});
    assert_eq!(in_parallel(4, |_| new.starts(&server)), [200; 4]);
    assert_eq!([&old, &forged, &forged].map(|signer| signer.starts(&server)), [401; 3]);
    assert!(issuer.calls() <= 3);

    *published.lock().unwrap() = json!({"keys": []});
    server.signal(Signal::HUP);
    eventually(|| server.metric(r#"jwks_fetch_failures_total{protocol="gateway"}"#) > 0.0);
    assert_eq!(new.starts(&server), 200);
}

#[test]
fn an_issuer_that_is_down_at_the_start_is_asked_again_and_a_withdrawn_key_goes_unasked() {
    let [key, other] = ["k", "other"].map(|id| Signer::new(Algorithm::ES256, id));
    let published = Arc::new(Mutex::new(("503 Down", Value::Null)));
    let current = published.clone();
    let issuer = StandIn::start(move |_, _| {
        Some(current.lock().unwrap()).map(|now| (now.0, now.1.to_string())).unwrap()
    });
    let url = format!("signaling.jwt.jwks_url={}", issuer.url);
    let server = Server::start(&[&url, "signaling.jwt.audience=chat", "signaling.jwt.jwks_refresh_secs=1"]);
    let create = || server.post("/rooms").bearer(&key.token(json!({}))).json(json!({"name": "A"}));
    create().is_error(503, "unavailable");
    for (signer, status) in [(&key, 201), (&other, 401)] {
        *published.lock().unwrap() = ("200 OK", json!({"keys": [signer.jwk()]}));
        eventually(|| create().status == status);
    }
    assert!(text(&create().json["error"]["message"]).contains("`kid`"));
}

#[test]
fn a_file_may_hold_any_usual_key_and_is_read_again_on_sighup() {
    let signers = [Algorithm::ES384, Algorithm::PS256, Algorithm::RS512]
        .map(|algorithm| Signer::new(algorithm, &format!("{algorithm:?}")));
    let mut server = Server::prepare(&["gateway.jwt.jwks_file=jwks.json"]);
    let unusable = [
        json!({"kty": "EC", "crv": "P-521", "x": "AA", "y": "AA"}),
        json!({"kty": "AKP"}),
        json!({"kty": "RSA", "n": "AQAB", "e": "AQAB"}),
    ];
    write_set(&server, &unusable);
    let check = |server: &Server| server.tool(&["config", "check", "--set=gateway.jwt.jwks_file=jwks.json"]);
    fails(check(&server), "no usable signing key");

    write_set(&server, &[&unusable[..], &[signers[0].jwk()]].concat());
    let checked = check(&server).output().unwrap();
    assert!(
        checked.status.success()
            && String::from_utf8(checked.stderr).unwrap().contains("gateway.jwt.audience is not set")
    );
    server.run();
    server.await_log("gateway.jwt.audience is not set");
    let statuses = || signers.each_ref().map(|signer| signer.starts(&server));
    assert_eq!(statuses(), [200, 401, 401]);
    for (keys, logged) in
        [(vec![signers[1].jwk(), signers[2].jwk()], "has been reloaded"), (vec![], "keeping the old keys")]
    {
        write_set(&server, &keys);
        server.signal(Signal::HUP);
        server.await_log(logged);
        assert_eq!(statuses(), [401, 200, 200]);
    }
}

#[test]
fn a_refusal_names_its_cause_and_is_counted() {
    let [key, impostor] = [(); 2].map(|()| Signer::new(Algorithm::ES256, "k"));
    let mut server = Server::prepare(&[
        "gateway.jwt.jwks_file=jwks.json",
        "gateway.jwt.audience=chat",
        "gateway.jwt.issuer=us",
    ]);
    write_set(&server, &[key.jwk()]);
    server.run();
    for (token, cause, words) in [
        (key.token(json!({"exp": 1000})), "expired", "has expired"),
        (key.token(json!({"exp": null})), "no_expiry", "no `exp`"),
        (key.token(json!({"nbf": now_ms()})), "early", "not valid yet"),
        (key.token(json!({"aud": ["other"]})), "audience", "another audience"),
        (key.token(json!({"iss": "them"})), "issuer", "another issuer"),
        (key.token(json!({"sub": 7})), "subject", "`sub` must be a string"),
        (impostor.token(json!({})), "signature", "signature is wrong"),
        (Signer::new(Algorithm::ES384, "k").token(json!({})), "algorithm", "`alg`"),
        (Signer::new(Algorithm::ES256, "other").token(json!({})), "unknown_key", "`kid`"),
        ("nonsense".into(), "malformed", "not a JWT"),
    ] {
        let refused = Device::try_start(&server, &token);
        assert!(refused.has(401, "/code", "unauthorized").text.contains(words), "{}", refused.text);
        assert_eq!(
            server.metric(&format!(r#"jwt_rejected_total{{protocol="gateway",cause="{cause}"}}"#)),
            1.0
        );
    }
}
