//! A WebSocket echo server on 127.0.0.1:9001, for conformance suites such as Autobahn.

use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use switchboard_net::{Driver, Handler, Input, Request, Response, Timeouts, WebSocket};

const PATIENCE: Duration = Duration::from_secs(60);

struct Echo;

impl Handler for Echo {
    async fn handle(&self, request: Request) -> Response {
        let accepted = WebSocket::accept(&request, 64 << 20, PATIENCE, echo);
        accepted.unwrap_or_else(|_| {
            Response::new(hyper::StatusCode::BAD_REQUEST, "This is a WebSocket server.\n")
        })
    }
}

async fn echo(mut socket: WebSocket) {
    loop {
        match poll_fn(|cx| socket.poll_next(cx, true)).await {
            Input::Text(text) => socket.outlet().send("", None, &text.to_bytes()),
            Input::Binary(data) => socket.send_binary(&data),
            Input::Partial(_) => {}
            Input::Silence(_) | Input::Closed => return,
        }
    }
}

fn main() -> std::io::Result<()> {
    let listener = switchboard_net::listen(([127, 0, 0, 1], 9001).into(), 1)?.remove(0);
    let driver = switchboard_net::probe_uring(1).map_or(Driver::Epoll, |()| Driver::Uring);
    let timeouts = Timeouts { head: PATIENCE, idle: PATIENCE, send: PATIENCE };
    switchboard_net::run(
        driver,
        switchboard_net::serve(listener, None, Rc::default(), move |_| Some((Echo, timeouts))),
    )?
}
