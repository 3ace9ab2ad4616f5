"""A cluster within NATS's real limits, and on servers that it cannot use."""

import base64
import concurrent.futures
import contextlib
import itertools
import json
import pathlib
import shutil
import subprocess
import time

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cluster import CREDENTIALS, OPERATOR, Node, ask, eventually, lone_nats, request, settle
from history import replay, say, session

OPEN_MAIL = "mailbox.auth=open"


def encode(data):
    return base64.b64encode(data).decode()


def register(node, name):
    key = Ed25519PrivateKey.generate()
    fields = {
        "device_id": name,
        "owner_did": f"did:buds:{name}",
        "pubkey_x25519": encode(bytes(32)),
        "pubkey_ed25519": encode(key.public_key().public_bytes_raw()),
    }
    signature = encode(key.sign("".join(fields.values()).encode()))
    node.call("/v1/devices", {**fields, "device_name": "Phone", "signature": signature})


def send(node, device, message_id, size, **more):
    """Mail from a device to itself."""
    body = {
        "message_id": message_id,
        "receipt_cid": "bafyreiabc",
        "encrypted_payload": encode(message_id.encode().ljust(size)),
        "wrapped_keys": {device: "key"},
        "sender_did": f"did:buds:{device}",
        "sender_device_id": device,
        "recipient_dids": [f"did:buds:{device}"],
        "signature": encode(bytes(64)),
    }
    return request(node.port, "/v1/messages", {**body, **more})


def test_many_devices_fetch_from_packs_with_no_consumer(cluster):
    nodes = cluster.start(OPEN_MAIL, "storage.purge_interval_secs=5")
    devices = [f"d{number}" for number in range(60)]

    def fill(device, node):
        register(node, device)
        assert {send(node, device, f"{device}-{number}", 20_000)[0] for number in range(50)} == {200}

    def fetch(device, node):
        messages = node.call(f"/v1/messages?device_id={device}")["messages"]
        return [base64.b64decode(message["encrypted_payload"]).strip().decode() for message in messages]

    with concurrent.futures.ThreadPoolExecutor(60) as pool:
        list(pool.map(fill, devices, itertools.cycle(nodes)))
        eventually(lambda: cluster.nats.stream(f"OBJ_{cluster.name}")[0]["bytes"] >= 60_000_000)
        fetched = list(pool.map(fetch, devices, itertools.cycle(nodes)))
    assert fetched == [[f"{device}-{number}" for number in range(50)] for device in devices]
    assert cluster.nats.stream(f"OBJ_{cluster.name}")[0]["consumer_count"] == 0


def test_a_chain_of_follow_ups_does_not_wait_for_itself(cluster):
    """Collecting mail tells the message's partition, which tells the sender's. One time in 256, those are the same."""
    nodes = cluster.start(OPEN_MAIL)

    def send_and_collect(device, node):
        register(node, device)
        for message_id in (f"{device}-{number}" for number in range(50)):
            assert send(node, device, message_id, 100)[0] == 200
            path = f"/v1/messages/{message_id}?device_id={device}"
            assert request(node.port, path, method="DELETE")[0] == 200

    with concurrent.futures.ThreadPoolExecutor(24) as pool:
        list(pool.map(send_and_collect, (f"d{number}" for number in range(24)), itertools.cycle(nodes)))


@pytest.mark.parametrize("nats", [["80MB"]], indirect=True)
def test_new_data_is_refused_before_natss_limit_and_taken_again_once_mail_is_collected(cluster):
    nodes = cluster.start(OPEN_MAIL)
    capacity = eventually(lambda: nodes[0].metric('cap_limit{setting="storage.quota_bytes"}'))
    assert 0.39 < capacity / (80 << 20) <= 0.4
    assert "of NATS's limit of " in nodes[0].run("cluster", "status").stdout
    devices, refusals = [f"d{number}" for number in range(24)], set()

    def fill(device, node):
        register(node, device)
        for number in itertools.count():
            status, reply = send(node, device, f"{device}-{number}", 200_000)
            if status != 200:
                # A device that has been quicker than the others is refused first, for its share.
                refusals.add((status, reply["message"] if status != 429 else ""))
                return [(device, f"{device}-{sent}") for sent in range(number)]

    with concurrent.futures.ThreadPoolExecutor(len(devices)) as pool:
        stored = list(itertools.chain(*pool.map(fill, devices, itertools.cycle(nodes))))
    assert refusals - {(429, "")} == {(503, "The server has no room for more data")}
    assert len(stored) > 100
    for node in nodes:
        assert request(node.port, "/readyz")[0] == 200 and node.call("/rooms", {"name": "host"})
    for device, message_id in stored:
        status, reply = request(
            nodes[0].port, f"/v1/messages/{message_id}?device_id={device}", method="DELETE"
        )
        assert status == 200, reply
    eventually(lambda: send(nodes[1], "d0", "afterwards", 200_000)[0] == 200)
    logs = [node.log() for node in nodes] + [log.read_text() for log in cluster.nats.home.glob("*.log")]
    assert not any("has no lease" in log or "exceeded" in log for log in logs)


@pytest.mark.parametrize("nats", [["80MB"]], indirect=True)
def test_another_stream_counts_whole_against_the_servers_limit_and_not_against_max_bytes(cluster):
    nats, node = cluster.nats, cluster.add()
    node.start()
    settle([node])

    def capacity():
        line = node.run("cluster", "status").stdout.partition("Capacity")[2].split()
        return float(line[0]) if line and line[0] != "unknown:" else None

    alone = eventually(capacity)
    nats.api("STREAM.CREATE.other", name="other", subjects=["other"], num_replicas=1)

    def is_routed():
        """The server that answered may not be the one that we publish to."""
        with contextlib.suppress(TimeoutError):
            return ask(nats.ports[0], "other", timeout=3)

    eventually(is_routed)
    for _ in range(12):
        nats.publish("other", "x" * (1 << 19))
    eventually(lambda: capacity() == pytest.approx(alone - 6, abs=0.5))
    config = nats.api(f"STREAM.INFO.OBJ_{cluster.name}")["config"]
    nats.api(f"STREAM.UPDATE.OBJ_{cluster.name}", **{**config, "max_bytes": 50 << 20})
    eventually(lambda: capacity() == 20)


def test_an_accounts_limit_is_learnt(tmp_path):
    with lone_nats(tmp_path, ACCOUNT.replace("max_bytes_required: true", "max_file: 100MB")) as settings:
        node = Node(tmp_path / "node", settings + CREDENTIALS)
        node.start()
        try:
            capacity = eventually(lambda: node.metric('cap_limit{setting="storage.quota_bytes"}'))
        finally:
            node.kill()
    assert 0.39 < capacity / (100 << 20) <= 0.4


ACCOUNT = """accounts { A { jetstream { max_bytes_required: true }, users: [{user: switchboard, password: change-this-password}] } }"""


@pytest.mark.parametrize(
    ("config", "cause"),
    [("max_payload: 128KB", "max_payload is 131072"), (ACCOUNT, "has max_bytes_required")],
    ids=["payload", "account"],
)
def test_a_server_that_cannot_work_is_refused_with_the_cause(tmp_path, config, cause):
    with lone_nats(tmp_path, config) as settings:
        refused = Node(tmp_path / "node", settings + CREDENTIALS).run("serve")
    assert refused.returncode == 1
    assert cause in refused.stderr


def test_debians_old_server_is_refused_with_the_cause(tmp_path):
    program = pathlib.Path(__file__).parent / ".old-nats/usr/sbin/nats-server"
    if (
        "v2.9."
        not in subprocess.run([program, "--version"], check=True, capture_output=True, text=True).stdout
    ):
        pytest.skip("this distribution's nats-server is recent enough")
    with lone_nats(tmp_path, program=program) as settings:
        assert "a cluster needs 2.10 or later" in Node(tmp_path / "node", settings).run("serve").stderr


def test_a_nats_server_that_is_lost_for_good_is_replaced(cluster):
    """By the steps in the manual."""
    nats, nodes = cluster.nats, cluster.start()
    token = session(nodes[0], "a")
    nodes[0].call("/v1/rooms/create", {"conv_id": "c"}, token)
    say(nodes[0], token, "1", "kept")
    nats.kill(2)
    shutil.rmtree(nats.home / "store-2")
    config = nats.home / "2.conf"
    config.write_text(config.read_text().replace("nats-3", "nats-4"))
    nats.start()

    def try_asking(subject, text="", **login):
        try:
            return ask(nats.ports[0], subject, text, **login, timeout=3)
        except TimeoutError:
            return {}

    def is_replicated(stream):
        group = try_asking(f"$JS.API.STREAM.INFO.{stream}").get("cluster", {})
        current = [peer["name"] for peer in group.get("replicas", []) if peer["current"]]
        return {group.get("leader"), *current} == {"nats-1", "nats-2", "nats-4"}

    eventually(lambda: request(nats.monitors[2], "/healthz")[0] == 200)
    time.sleep(2)

    def is_removed():
        reply = try_asking("$JS.API.SERVER.REMOVE", json.dumps({"peer": "nats-3"}), login=OPERATOR)
        # An earlier request may have taken effect after its time-out.
        return reply.get("success") or "not a member" in reply.get("error", {}).get("description", "")

    eventually(is_removed)
    for prefix in ("", "KV_", "OBJ_"):
        eventually(lambda prefix=prefix: is_replicated(prefix + cluster.name))
    nats.kill(0)
    eventually(
        lambda: request(nodes[1].port, "/v1/session/start", {"auth_token": "b", "device_id": "d"})[0] == 200
    )
    settle(nodes)
    assert replay(nodes[1], 1) == ["kept"]
