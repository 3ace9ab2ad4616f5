//! STUN and TURN.

mod credentials;
mod relaying;

use serde_json::{Value, json};

use crate::harness::stun::{Arrival, Login, Request, channel_data, send_indication};
use crate::harness::turn::{Socket, TurnClient};
use crate::harness::{Server, eventually, text};

const ON: &str = "turn.enabled=true";
const CHANNEL: u16 = 0x4000;

/// The replies to creating a room and to joining it.
fn room(server: &Server) -> [Value; 2] {
    let created = server.post("/rooms").json(json!({"name": "A"})).expect(201);
    let join = server.post(&format!("/rooms/{}/join", text(&created["code"])));
    let joined = join.json(json!({"name": "B", "joinCode": created["joinCode"]})).expect(200);
    [created, joined]
}

/// Gives each an allocation, and a channel to the other's.
fn connect(mut pair: [TurnClient; 2]) -> [TurnClient; 2] {
    let addresses = pair.each_mut().map(TurnClient::allocate);
    for (client, peer) in pair.iter_mut().zip(addresses.into_iter().rev()) {
        client.call(Request::channel(CHANNEL, peer)).unwrap();
    }
    pair
}

/// The two peers of a new room.
fn call(server: &Server, [one, other]: [Socket; 2]) -> [TurnClient; 2] {
    let [host, guest] = room(server);
    connect([TurnClient::from_reply(one, &host), TurnClient::from_reply(other, &guest)])
}

#[track_caller]
fn assert_relays(from: &mut TurnClient, to: &mut TurnClient, payload: &[u8]) {
    from.socket.send(&channel_data(CHANNEL, payload));
    assert_eq!(to.arrival(), Arrival::Channel(CHANNEL, payload.into()));
}

fn dropped(server: &Server, reason: &str) -> f64 {
    let series = format!("turn_dropped_packets_total{{reason=\"{reason}\"}}");
    server.each_node().map(|node| crate::harness::metric(&node, &series)).sum()
}
