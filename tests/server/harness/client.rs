//! An ordinary HTTP client, and a bare socket for what such a client will not send.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;
use ureq::http::{self, HeaderMap};

const PATIENCE: Duration = Duration::from_secs(60);

/// Each call has a connection of its own, and so reaches any core of any node.
#[derive(Clone)]
pub(crate) struct Client {
    /// The server's address, or in a cluster the first node's.
    pub(crate) address: SocketAddr,
    nodes: Vec<SocketAddr>,
    agent: ureq::Agent,
}

impl Client {
    pub(crate) fn new(nodes: &[SocketAddr]) -> Self {
        let config =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_idle_connections(0);
        Self {
            address: nodes[0],
            nodes: nodes.into(),
            agent: config.timeout_global(Some(PATIENCE)).build().into(),
        }
    }

    pub(crate) fn each_node(&self) -> impl Iterator<Item = Self> {
        self.nodes.iter().map(|node| Self::new(&[*node]))
    }

    fn any_node(&self) -> SocketAddr {
        self.nodes[rand::random_range(0..self.nodes.len())]
    }

    pub(crate) fn call(&self, method: &str, path: &str) -> Call {
        Call {
            agent: self.agent.clone(),
            request: http::Request::builder().method(method).uri(format!("http://{}{path}", self.any_node())),
        }
    }

    pub(crate) fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    pub(crate) fn post(&self, path: &str) -> Call {
        self.call("POST", path)
    }

    pub(crate) fn delete(&self, path: &str) -> Call {
        self.call("DELETE", path)
    }

    /// Connects, and sends `bytes`.
    pub(crate) fn raw(&self, bytes: impl AsRef<[u8]>) -> Raw {
        let stream = TcpStream::connect(self.any_node()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        let mut raw = Raw(BufReader::new(stream));
        raw.send(bytes);
        raw
    }
}

pub(crate) struct Call {
    agent: ureq::Agent,
    request: http::request::Builder,
}

impl Call {
    pub(crate) fn header(self, name: &str, value: &str) -> Self {
        Self { request: self.request.header(name, value), ..self }
    }

    pub(crate) fn bearer(self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    /// `None` if the server is not there.
    pub(crate) fn try_bytes(self, body: &[u8]) -> Option<Reply> {
        let has_body = !body.is_empty()
            || self.request.method_ref().is_some_and(|method| ["POST", "PUT"].contains(&method.as_str()));
        let response = if has_body {
            self.agent.run(self.request.body(body).unwrap())
        } else {
            self.agent.run(self.request.body(()).unwrap())
        };
        let (head, mut body) = response.ok()?.into_parts();
        Some(Reply::new(
            head.status.as_u16(),
            head.headers,
            body.with_config().limit(64 << 20).read_to_vec().ok()?,
        ))
    }

    pub(crate) fn try_json(self, body: &Value) -> Option<Reply> {
        self.header("Content-Type", "application/json").try_bytes(body.to_string().as_bytes())
    }

    #[track_caller]
    pub(crate) fn bytes(self, body: impl AsRef<[u8]>) -> Reply {
        self.try_bytes(body.as_ref()).expect("no reply")
    }

    #[track_caller]
    pub(crate) fn json(self, body: Value) -> Reply {
        self.try_json(&body).expect("no reply")
    }

    #[track_caller]
    pub(crate) fn send(self) -> Reply {
        self.bytes([])
    }
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
    /// Null if the body is not JSON.
    pub(crate) json: Value,
}

impl Reply {
    fn new(status: u16, headers: HeaderMap, body: Vec<u8>) -> Self {
        Self {
            status,
            headers,
            json: serde_json::from_slice(&body).unwrap_or_default(),
            text: String::from_utf8(body).unwrap(),
        }
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The body, of a reply that must have this status.
    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    /// Asserts the status, and the value at `pointer` in the body.
    #[track_caller]
    pub(crate) fn has(&self, status: u16, pointer: &str, value: &str) -> &Self {
        assert_eq!((self.status, self.json.pointer(pointer)), (status, Some(&value.into())), "{}", self.text);
        self
    }

    /// Asserts an error of signaling or leases.
    #[track_caller]
    pub(crate) fn is_error(&self, status: u16, code: &str) -> &Self {
        self.has(status, "/error/code", code)
    }
}

pub(crate) struct Raw(pub(crate) BufReader<TcpStream>);

impl Raw {
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the server closed the connection");
        line.trim_end().to_owned()
    }

    /// Reads a message's first line, its headers, and a body of the length that they give.
    pub(crate) fn message(&mut self) -> (String, Reply) {
        let (first, mut headers) = (self.line(), HeaderMap::new());
        while let Some((name, value)) = self.line().split_once(':') {
            headers.append(name.parse::<http::HeaderName>().unwrap(), value.trim().parse().unwrap());
        }
        let mut body =
            vec![
                0;
                headers.get("content-length").map_or(0, |length| length.to_str().unwrap().parse().unwrap())
            ];
        self.0.read_exact(&mut body).unwrap();
        (first, Reply::new(0, headers, body))
    }

    pub(crate) fn reply(&mut self) -> Reply {
        let (first, reply) = self.message();
        Reply { status: first.split(' ').nth(1).unwrap().parse().unwrap(), ..reply }
    }

    /// Waits for the server to close the connection, and says whether it sent nothing more.
    pub(crate) fn ends(&mut self) -> bool {
        match self.0.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
        }
    }
}
