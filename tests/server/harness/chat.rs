//! Devices of the gateway's users.

use std::net::TcpStream;

use serde_json::{Value, json};
use tungstenite::{Message, WebSocket};

use super::{Client, Raw, Reply, text};

pub(crate) fn frame(t: &str, body: Value) -> Value {
    json!({"v": 1, "t": t, "body": body})
}

/// A session over HTTP, on the device `d`.
pub(crate) struct Device(pub(crate) Value);

impl Device {
    pub(crate) fn try_start(server: &Client, auth_token: &str) -> Reply {
        server.post("/v1/session/start").json(json!({"auth_token": auth_token, "device_id": "d"}))
    }

    pub(crate) fn start(server: &Client, auth_token: &str) -> Self {
        Self(Self::try_start(server, auth_token).expect(200))
    }

    pub(crate) fn start_on(server: &Client, user: &str, device: &str, label: &str) -> Self {
        let start = json!({"auth_token": user, "device_id": device, "client_label": label});
        Self(server.post("/v1/session/start").json(start).expect(200))
    }

    /// One field of each item of the conversation list.
    pub(crate) fn listed(&self, server: &Client, query: &str, field: &str) -> Value {
        let list = self.get(server, &format!("/v1/conversations?{query}")).expect(200);
        list["items"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
    }

    pub(crate) fn token(&self) -> String {
        text(&self.0["session_token"])
    }

    pub(crate) fn post(&self, server: &Client, path: &str, body: Value) -> Reply {
        server.post(path).bearer(&self.token()).json(body)
    }

    pub(crate) fn get(&self, server: &Client, path: &str) -> Reply {
        server.get(path).header("Authorization", &format!("Session {}", self.token())).send()
    }

    /// Creates the conversation `c`, or changes its members.
    pub(crate) fn rooms(&self, server: &Client, change: &str, members: &[&str]) {
        assert_eq!(
            self.post(server, &format!("/v1/rooms/{change}"), json!({"conv_id": "c", "members": members}))
                .expect(200),
            json!({"status": "ok"})
        );
    }

    pub(crate) fn say(&self, server: &Client, msg_id: &str, env: &str) -> Reply {
        self.post(
            server,
            "/v1/inbox",
            frame("conv.send", json!({"conv_id": "c", "msg_id": msg_id, "env": env})),
        )
    }

    /// Opens an event stream. With HTTP/1.0 it comes without chunks.
    pub(crate) fn events(&self, server: &Client, query: &str, headers: &str) -> Raw {
        let mut stream = server.raw(format!(
            "GET /v1/sse?{query} HTTP/1.0\r\nAuthorization: Bearer {}\r\n{headers}\r\n",
            self.token()
        ));
        let head = stream.reply();
        assert_eq!(
            (head.status, head.header("content-type"), head.header("x-accel-buffering")),
            (200, "text/event-stream", "no")
        );
        assert_eq!([stream.line(), stream.line()], [": open", ""]);
        stream
    }
}

impl Raw {
    /// The next event's frame.
    pub(crate) fn event(&mut self) -> Value {
        let data = std::iter::repeat_with(|| self.line())
            .find_map(|line| line.strip_prefix("data: ").map(str::to_owned));
        assert_eq!(self.line(), "");
        serde_json::from_str(&data.unwrap()).unwrap()
    }
}

pub(crate) struct Socket(pub(crate) WebSocket<TcpStream>);

impl Socket {
    pub(crate) fn connect(server: &Client) -> Self {
        Self::connect_to(server, "/v1/ws")
    }

    pub(crate) fn connect_to(server: &Client, path: &str) -> Self {
        Self(
            tungstenite::client(format!("ws://{}{path}", server.address), server.raw("").0.into_inner())
                .unwrap()
                .0,
        )
    }

    /// A socket with a new session on the device `d`, and the body of its `session.ready`.
    pub(crate) fn start(server: &Client, auth_token: &str) -> (Self, Value) {
        let mut socket = Self::connect(server);
        socket.send(
            "session.start",
            json!({"auth_token": auth_token, "device_id": "d", "device_credential": "AA=="}),
        );
        let ready = socket.expect("session.ready");
        (socket, ready)
    }

    /// The same, subscribed to `c`.
    pub(crate) fn subscribed(server: &Client, user: &str) -> Self {
        let mut socket = Self::start(server, user).0;
        socket.send("conv.subscribe", json!({"conv_id": "c"}));
        socket
    }

    pub(crate) fn send_text(&mut self, text: impl ToString) {
        self.0.send(Message::text(text.to_string())).unwrap();
    }

    pub(crate) fn send(&mut self, t: &str, body: Value) {
        self.send_text(frame(t, body));
    }

    pub(crate) fn say(&mut self, msg_id: &str, env: &str) {
        self.send_text(json!({"v": 1, "t": "conv.send", "id": msg_id, "body": {"conv_id": "c", "msg_id": msg_id, "env": env}}));
    }

    /// The next frame, or `{"close": code}`, in which 1006 means that there was no closing frame.
    pub(crate) fn next(&mut self) -> Value {
        match self.0.read() {
            Ok(Message::Text(text)) => serde_json::from_str(&text).unwrap(),
            Ok(Message::Close(frame)) => json!({"close": u16::from(frame.unwrap().code)}),
            Ok(_) => self.next(),
            Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => {
                panic!("nothing came")
            }
            Err(_) => json!({"close": 1006}),
        }
    }

    /// The body of the next frame, which must be of this type.
    #[track_caller]
    pub(crate) fn expect(&mut self, t: &str) -> Value {
        let mut frame = self.next();
        assert_eq!((&frame["v"], &frame["t"]), (&json!(1), &json!(t)), "{frame}");
        frame["body"].take()
    }

    /// Asserts that all frames so far have taken effect, and that nothing has come.
    #[track_caller]
    pub(crate) fn settle(&mut self) {
        self.send_text(json!({"v": 1, "t": "ping", "id": 7}));
        assert_eq!(self.next(), json!({"v": 1, "t": "pong", "id": 7}));
    }
}
