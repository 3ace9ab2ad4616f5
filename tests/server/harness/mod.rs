//! Starts servers, and talks to them.

pub(crate) mod chat;
mod client;
mod clock;
mod cluster;
pub(crate) mod datagram;
mod process;
pub(crate) mod program;
mod stand_in;
pub(crate) mod stun;
pub(crate) mod turn;
pub(crate) mod wavry;

use std::time::{Duration, Instant, SystemTime};

pub(crate) use self::client::{Call, Client, Raw, Reply};
pub(crate) use self::cluster::is_cluster;
pub(crate) use self::process::{ADMIN_TOKEN, Server, command, files, metric};
pub(crate) use self::stand_in::StandIn;

/// Waits for something that is bound to happen. The deadline only turns a hang into a failure.
#[track_caller]
pub(crate) fn eventually(mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !has_happened() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

pub(crate) fn text(value: &serde_json::Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).to_owned()
}

/// Runs `work` on `count` threads at once.
pub(crate) fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (work, start) = (&work, &std::sync::Barrier::new(count));
    std::thread::scope(|scope| {
        let spawn = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        let threads: Vec<_> = (0..count).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// A JWT that is good for an hour, signed with this secret.
pub(crate) fn jwt(secret: &str) -> String {
    let key = jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap();
    jsonwebtoken::encode(&Default::default(), &serde_json::json!({"exp": now_ms() / 1000 + 3600}), &key)
        .unwrap()
}

/// A new RSA key: its private half in PEM, and its public half as a JWK.
pub(crate) fn rsa_key() -> (String, serde_json::Value) {
    use aws_lc_rs::encoding::AsDer;
    let der = aws_lc_rs::rsa::KeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap().as_der().unwrap();
    let pem = format!(
        "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n",
        base64_simd::STANDARD.encode_to_string(der.as_ref())
    );
    let key = jsonwebtoken::EncodingKey::from_rsa_pem(pem.as_bytes()).unwrap();
    (
        pem,
        serde_json::to_value(
            jsonwebtoken::jwk::Jwk::from_encoding_key(&key, jsonwebtoken::Algorithm::RS256).unwrap(),
        )
        .unwrap(),
    )
}
