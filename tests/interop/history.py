"""Clients that write through every node while things go wrong, and the checks of what they were told."""

import collections
import contextlib
import datetime
import itertools
import json
import random
import threading
import time

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from cluster import bearer, eventually, request

# Enough that each of three nodes all but certainly has some.
CONVERSATIONS = [f"c{number}" for number in range(24)]
USERS = [f"u{number}" for number in range(12)]
AGENTS = 12
PAUSE = 0.04


def frame(kind, body):
    return {"v": 1, "t": kind, "body": body}


def set_up(node, path, body, headers=None):
    """A stall of the machine can outlast a short lease, and so give 503. `body` makes each attempt's."""
    attempts = []

    def is_decided():
        attempts.append(request(node.port, path, body(), headers, timeout=180))
        return attempts[-1][0] != 503

    eventually(is_decided)
    status, reply = attempts[-1]
    assert status == 200 or (len(attempts) > 1 and reply.get("reason") == "exists"), (path, attempts)
    return reply


def session(node, user):
    return set_up(node, "/v1/session/start", lambda: {"auth_token": user, "device_id": "d"})["session_token"]


def say(node, token, msg_id, env, conv_id="c"):
    return node.call(
        "/v1/inbox", frame("conv.send", {"conv_id": conv_id, "msg_id": msg_id, "env": env}), token
    )


def replay(node, count, conv_id="c", from_seq=1):
    """The envelopes of a conversation of the user `a`. An error stands for itself."""
    with connect(f"ws://127.0.0.1:{node.port}/v1/ws", proxy=None, max_size=None) as socket:
        socket.send(json.dumps(frame("session.start", {"auth_token": "a", "device_id": "reader"})))
        socket.recv()
        socket.send(json.dumps(frame("conv.subscribe", {"conv_id": conv_id, "from_seq": from_seq})))
        return [body.get("env", body) for body in (json.loads(socket.recv(60))["body"] for _ in range(count))]


class Agent:
    """Alone in a Parley room, so that every turn is its own."""

    def __init__(self, node):
        self.key = Ed25519PrivateKey.generate()
        self.headers = {"X-Agent-Pubkey": self.key.public_key().public_bytes_raw().hex()}
        room = {"topic": "t", "invite_pubkeys": [], "max_turns": 1000, "ttl_hours": 1}
        self.room = set_up(node, "/v1/rooms", lambda: self.signed(room, {}), self.headers)["room_id"]
        self.path, self.turn = f"/v1/rooms/{self.room}/messages", 1

    def signed(self, fields, implied):
        fields = {**fields, "created_at": datetime.datetime.now(datetime.UTC).isoformat()}
        canonical = json.dumps({**fields, **implied}, sort_keys=True, separators=(",", ":"))
        return {**fields, "sig": self.key.sign(canonical.encode()).hex()}

    def post(self, turn, body):
        return self.signed(
            {"turn_n": turn, "body": body},
            {"room_id": self.room, "author_pubkey": self.headers["X-Agent-Pubkey"]},
        )


class Subscriber:
    """A WebSocket that follows every conversation. It reconnects only when its node tells it to try again."""

    def __init__(self, node):
        self.node, self.seen, self.surprises, self.dismissals = node, collections.defaultdict(list), [], 0
        self.is_subscribed = threading.Event()
        threading.Thread(target=self.run, daemon=True).start()
        assert self.is_subscribed.wait(60)

    def run(self):
        url = f"ws://127.0.0.1:{self.node.port}/v1/ws"
        while True:
            with (
                connect(url, proxy=None, ping_interval=None) as self.socket,
                contextlib.suppress(ConnectionClosed),
            ):
                self.send("session.start", {"auth_token": "owner", "device_id": f"reader-{id(self)}"})
                for message in self.socket:
                    self.take(json.loads(message))
            if self.socket.close_code != 1013:
                return
            self.dismissals += 1
            time.sleep(0.5)

    def send(self, kind, body):
        self.socket.send(json.dumps(frame(kind, body)))

    def take(self, message):
        match message:
            case {"t": "session.ready"}:
                for name in CONVERSATIONS:
                    self.send("conv.subscribe", {"conv_id": name, "from_seq": len(self.seen[name]) + 1})
                self.send("ping", {})
            case {"t": "conv.event", "body": event}:
                self.seen[event["conv_id"]].append((event["seq"], event["msg_id"]))
            case {"t": "ping"}:
                self.send("pong", {})
            case {"t": "pong"}:
                self.is_subscribed.set()
            case {"t": "error", "body": {"code": "unavailable", "conv_id": name}}:
                self.send("conv.subscribe", {"conv_id": name, "from_seq": len(self.seen[name]) + 1})
                self.dismissals += 1
            case {"t": "error", "body": {"code": "unavailable"}}:
                pass
            case _:
                self.surprises.append(message)

    def has(self, logs):
        assert not self.surprises
        return all(len(self.seen[name]) >= length for name, length in logs.items())


class History:
    def __init__(self, nodes):
        first, self.nodes, self.serial = nodes[0], list(nodes), itertools.count()
        self.owner = session(first, "owner")
        self.users = {user: session(first, user) for user in USERS}
        self.agents = [Agent(first) for _ in range(AGENTS)]
        for conversation in CONVERSATIONS:
            set_up(first, "/v1/rooms/create", lambda name=conversation: {"conv_id": name}, bearer(self.owner))
        self.subscribers = {node: Subscriber(node) for node in nodes}
        # What was acknowledged.
        self.sends, self.cursors, self.turns, self.published, self.taken = [], [], [], [], []
        self.latest = collections.Counter()
        self.failures, self.faults = [], []
        self.is_over = threading.Event()
        self.absent, self.steps_under_way = None, set()
        steps = [self.send, self.post, self.trade, self.look, self.acknowledge]
        # A client for each node, so that one that hangs holds up no other.
        self.threads = [
            threading.Thread(target=self.repeat, args=(step, node), daemon=True)
            for step in steps
            for node in nodes
        ]
        for thread in self.threads:
            thread.start()

    def repeat(self, step, node):
        try:
            while not self.is_over.wait(PAUSE):
                self.steps_under_way.add((step, node))
                if node is not self.absent:
                    step(node)
                self.steps_under_way.remove((step, node))
        except Exception as fault:  # noqa: BLE001 - `check` reports it
            self.faults.append(fault)

    @contextlib.contextmanager
    def taking_out(self, node):
        """Sends a node no request meanwhile, as a load balancer does once `/readyz` says 503."""
        self.absent = node
        eventually(lambda: all(other is not node for _, other in self.steps_under_way.copy()))
        yield
        self.absent = None
        self.subscribers[node] = Subscriber(node)

    def attempt(self, node, path, body, headers, refusals=()):
        """The reply, or None if the request may or may not have taken effect."""
        status, reply = request(node.port, path, body, headers)
        assert status in (200, 503, 0, None, *refusals), (path, status, reply)
        if status in (503, 0, None):
            self.failures.append((node, path, status, reply))
            return None
        return reply

    def send(self, node):
        """A send that fails is repeated through another node, as a client behind a balancer would."""
        name, msg_id = random.choice(CONVERSATIONS), f"m{next(self.serial)}"
        for way in (node, random.choice(self.nodes)):
            if self.say(way, name, msg_id):
                return

    def say(self, node, name, msg_id):
        send = frame("conv.send", {"conv_id": name, "msg_id": msg_id, "env": msg_id * 20})
        if reply := self.attempt(node, "/v1/inbox", send, bearer(self.owner)):
            self.sends.append((name, reply["seq"], msg_id))
            self.latest[name] = max(self.latest[name], reply["seq"])
        return reply is not None

    def acknowledge(self, node):
        """A cursor is copied to its user's partition by a follow-up."""
        name = random.choice(CONVERSATIONS)
        seq = self.latest[name]
        if self.attempt(
            node, "/v1/inbox", frame("conv.ack", {"conv_id": name, "seq": seq}), bearer(self.owner)
        ):
            self.cursors.append((name, seq + 1))

    def look(self, node):
        """A read never shows less than had been acknowledged when it began."""
        known = self.latest.copy()
        reply = self.attempt(node, "/v1/conversations", None, bearer(self.owner))
        for item in reply["items"] if reply else []:
            assert item["latest_seq"] >= known[item["conv_id"]], "a stale read"

    def post(self, node):
        """The nodes' clients race for the same turns."""
        agent, body = self.agents[int(time.monotonic() * 10) % AGENTS], f"b{next(self.serial)}"
        turn = agent.turn
        match self.attempt(node, agent.path, agent.post(turn, body), agent.headers, refusals=[409]):
            case {"turn_n": taken}:
                self.turns.append((agent, taken, body))
                agent.turn = max(agent.turn, turn + 1)
            case {"detail": conflict}:
                agent.turn = max(agent.turn, int(conflict.split()[2].rstrip(",")))

    def trade(self, node):
        user, package = random.choice(USERS), f"k{next(self.serial)}"
        publish = {"device_id": "d", "keypackages": [package]}
        ways = (node, random.choice(self.nodes))
        if any(self.attempt(way, "/v1/keypackages", publish, bearer(self.users[user])) for way in ways):
            self.published.append(package)
        self.fetch(node, random.choice(USERS))

    def fetch(self, node, user):
        reply = self.attempt(node, "/v1/keypackages/fetch", {"user_id": user, "count": 1}, bearer(self.owner))
        self.taken.extend(reply["keypackages"] if reply else [])
        return reply

    def go_on(self):
        """Waits for some more of each kind of write."""
        kinds = (self.sends, self.turns, self.taken)
        before = [len(kind) for kind in kinds]
        eventually(
            lambda: (
                self.faults or all(len(kind) >= count + 30 for kind, count in zip(kinds, before, strict=True))
            )
        )

    def time_until_served(self, nodes, since):
        """Until each of `nodes` reaches every partition, and takes a write."""

        def serves(node):
            name, msg_id = random.choice(CONVERSATIONS), f"m{next(self.serial)}"
            return node.reaches_every_partition() and self.say(node, name, msg_id)

        eventually(lambda: all(map(serves, nodes)))
        return time.monotonic() - since

    def check(self, survivors):
        """`survivors` are the nodes that have run throughout, whose subscribers must have missed nothing."""
        self.is_over.set()
        for thread in self.threads:
            thread.join()
        assert not self.faults
        node = survivors[0]

        def insist(path, body, headers):
            return eventually(lambda: self.attempt(node, path, body, headers))

        # A new subscriber reads each log from the start.
        items = insist("/v1/conversations", None, bearer(self.owner))["items"]
        lengths, reader = {item["conv_id"]: item["latest_seq"] for item in items}, Subscriber(node)
        for subscriber in [reader, *(self.subscribers[survivor] for survivor in survivors)]:
            eventually(lambda subscriber=subscriber: subscriber.has(lengths))
            for name, length in lengths.items():
                assert subscriber.seen[name][:length] == reader.seen[name][:length]
        for name, length in lengths.items():
            log = reader.seen[name][:length]
            assert [seq for seq, _ in log] == list(range(1, length + 1)), "a gap or a repeat"
            assert len({msg_id for _, msg_id in log}) == length, "a message with two numbers"
        for name, seq, msg_id in self.sends:
            assert reader.seen[name][seq - 1] == (seq, msg_id), "a send was lost or replaced"
        for subscriber in [reader, *self.subscribers.values()]:
            subscriber.socket.close()

        ready = insist("/v1/session/start", {"auth_token": "owner", "device_id": "d"}, {})
        cursors = {cursor["conv_id"]: cursor["next_seq"] for cursor in ready["cursors"]}
        assert all(cursors[name] >= next_seq for name, next_seq in self.cursors), "a follow-up was lost"

        transcripts = {agent: insist(agent.path, None, agent.headers)["messages"] for agent in self.agents}
        for agent, turn, body in self.turns:
            assert transcripts[agent][turn - 1]["body"] == body, "a turn was lost or given twice"

        for user in USERS:
            while eventually(lambda user=user: self.fetch(node, user))["keypackages"]:
                pass
        assert len(set(self.taken)) == len(self.taken), "a KeyPackage was handed out twice"
        in_doubt = [path for _, path, status, _ in self.failures if status != 0].count(
            "/v1/keypackages/fetch"
        )
        assert len(set(self.published) - set(self.taken)) <= in_doubt, "a KeyPackage was lost"
