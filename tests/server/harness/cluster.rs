//! The NATS servers that `TEST_CLUSTER` names, when the tests are to run on clusters.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

/// The settings that reach NATS.
pub(super) fn settings() -> Option<Vec<String>> {
    Some(std::env::var("TEST_CLUSTER").ok()?.split_whitespace().map(String::from).collect())
}

pub(crate) fn is_cluster() -> bool {
    settings().is_some()
}

/// Asks NATS to delete the streams of a cluster that has ended. Hundreds of idle ones would slow the later tests.
pub(super) fn delete(settings: &[String]) {
    let setting = |key: &str| settings.iter().rev().find_map(|setting| setting.strip_prefix(key)).unwrap();
    let login = serde_json::json!({"user": setting("cluster.user="), "pass": setting("cluster.password=")});
    let (name, url) = (setting("cluster.name="), setting("cluster.nats_url=nats://"));
    let requests =
        ["", "KV_", "OBJ_"].map(|kind| format!("PUB $JS.API.STREAM.DELETE.{kind}{name} done 0\r\n\r\n"));
    let mut nats = TcpStream::connect(url.split(',').next().unwrap()).unwrap();
    nats.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    write!(nats, "CONNECT {login}\r\n{}PING\r\n", requests.concat()).unwrap();
    BufReader::new(nats).lines().map_while(Result::ok).find(|line| line == "PONG");
}
