"""PeerJS and y-webrtc through three nodes, while one is stopped or killed."""

import contextlib
import json

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from cluster import settle

# Enough that every node's partitions have some.
NAMES = [f"name-{number}" for number in range(24)]


@pytest.fixture
def sockets():
    with contextlib.ExitStack() as stack:
        yield lambda node, path: stack.enter_context(connect(f"ws://127.0.0.1:{node.port}{path}", proxy=None))


def receive(socket):
    return json.loads(socket.recv(60))


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_peers_on_different_nodes_find_each_other_before_and_after(cluster, sockets, end):
    first, second, leaver = cluster.start("peerjs.enabled=true", "y_webrtc.enabled=true")

    def peer(node, name, token="t"):
        return sockets(node, f"/peerjs?key=peerjs&id={name}&token={token}")

    def subscriber(node):
        socket = sockets(node, "/y-webrtc")
        socket.send(json.dumps({"type": "subscribe", "topics": NAMES}))
        socket.send(json.dumps({"type": "ping"}))
        assert receive(socket) == {"type": "pong"}
        return socket

    def call_everyone():
        for name, callee in callees.items():
            caller.send(json.dumps({"type": "OFFER", "dst": name, "payload": 1}))
            assert receive(callee) == {"type": "OFFER", "src": "caller", "dst": name, "payload": 1}
            callee.send(json.dumps({"type": "ANSWER", "dst": "caller"}))
            assert receive(caller)["src"] == name

    def announce_everywhere(pages):
        for name in NAMES:
            pages[0].send(json.dumps({"type": "publish", "topic": name}))
            assert [receive(page)["topic"] for page in pages] == [name] * len(pages)

    caller, gone = peer(first, "caller"), peer(leaver, "gone")
    callees = {name: peer(second, name) for name in NAMES}
    assert {receive(socket)["type"] for socket in [caller, gone, *callees.values()]} == {"OPEN"}
    pages = [subscriber(node) for node in (first, second, leaver)]
    call_everyone()
    announce_everywhere(pages)

    getattr(leaver, end)()
    settle([first, second])
    # PeerJS's sockets stay open and keep their ids. y-webrtc's are closed, so that its client announces itself again.
    rivals = [peer(first, name, "another") for name in NAMES]
    assert {receive(rival)["type"] for rival in rivals} == {"ID-TAKEN"}
    call_everyone()
    assert receive(peer(first, "gone", "another"))["type"] == "OPEN"
    for page in pages[:2]:
        with pytest.raises(ConnectionClosed, match="1013"):
            receive(page)
    announce_everywhere([subscriber(first), subscriber(second)])
