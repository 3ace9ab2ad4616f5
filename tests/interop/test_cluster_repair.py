"""A log that has lost something, and backups."""

import base64
import contextlib
import shutil
import signal

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cluster import ADMIN, Node, bearer, eventually, request, settle
from history import CONVERSATIONS, History, Subscriber, frame, replay, say, session


def converse(cluster, envs):
    """Fills the conversation `c`. Gives a session, and where each envelope is: its partition, and its message's position."""
    node = cluster.nodes[0]
    token, places = session(node, "a"), []
    node.call("/v1/rooms/create", {"conv_id": "c"}, token)
    for env in envs:
        say(node, token, env, env)
        position = cluster.nats.api(f"STREAM.INFO.{cluster.name}")["state"]["last_seq"]
        while True:
            message = cluster.nats.api(f"STREAM.MSG.GET.{cluster.name}", seq=position)["message"]
            if env.encode() in base64.b64decode(message["data"]):
                break
            position -= 1
        places.append((int(message["subject"].split(".")[-1]), position))
    return token, places


def lose(cluster, position):
    cluster.nats.api(f"STREAM.MSG.DELETE.{cluster.name}", seq=position, no_erase=True)


@contextlib.contextmanager
def paused(cluster):
    for node in cluster.nodes:
        node.process.send_signal(signal.SIGSTOP)
    yield
    for node in cluster.nodes:
        node.process.send_signal(signal.SIGCONT)


def restart(cluster):
    for node in cluster.nodes:
        node.kill()
    for node in cluster.nodes:
        node.start()


ENVS = ["first envelope", "second envelope", "third envelope"]


def test_an_owner_mends_a_lost_entry_even_the_last(cluster):
    cluster.start()
    token, places = converse(cluster, ENVS)
    # Otherwise the owner could mend the first loss, and trim the other entry.
    with paused(cluster):
        lose(cluster, places[0][1])
        lose(cluster, places[2][1])
    eventually(lambda: any("has been mended" in node.log() for node in cluster.nodes))
    say(cluster.nodes[1], token, "next", "next")
    restart(cluster)
    settle(cluster.nodes)
    assert replay(cluster.nodes[2], 4) == [*ENVS, "next"]


def test_a_loss_of_which_there_is_no_copy_is_reported_and_the_partition_is_served_from_memory(cluster):
    node = cluster.add()
    node.start()
    settle([node])
    token, places = converse(cluster, ENVS)
    say(node, token, "large", "in an object" * 50_000)
    cluster.nats.api(f"STREAM.PURGE.OBJ_{cluster.name}")
    lose(cluster, places[0][1])
    eventually(lambda: node.metric("cluster_damaged_partitions") == 1)
    assert "has no copy of what is lost" in node.log()
    assert say(node, token, "next", "next")["seq"] == 5


def test_an_import_takes_a_damaged_message_which_then_fails_only_its_reader(cluster):
    heir = cluster.add()
    alone = Node(heir.home, [])
    alone.start()
    try:
        eventually(alone.is_ready)
        token = session(alone, "a")
        alone.call("/v1/rooms/create", {"conv_id": "c"}, token)
        for number, env in enumerate(ENVS):
            say(alone, token, str(number), env)
        alone.stop()
    finally:
        alone.kill()
    for file in (heir.home / "data/store").iterdir():
        if ENVS[1].encode() in (data := file.read_bytes()):
            file.write_bytes(data.replace(ENVS[1].encode(), ENVS[1].upper().encode()))
    imported = heir.run("cluster", "import")
    assert (imported.returncode, imported.stderr.count("will fail its reader")) == (0, 1), imported.stderr
    heir.start()
    settle([heir])
    whole, lost = replay(heir, 2)
    assert (whole, lost["code"], replay(heir, 1, from_seq=3)) == (ENVS[0], "internal_error", [ENVS[2]])


def test_a_damaged_partition_holds_up_only_itself_until_it_is_salvaged(cluster):
    first = cluster.start()[0]
    others = [f"other-{number}" for number in range(8)]
    token, places = converse(cluster, ENVS)
    for node in cluster.nodes:
        node.kill()
    partition, position = places[1]
    lose(cluster, position)
    restart(cluster)
    for node in cluster.nodes:
        eventually(lambda node=node: node.is_ready() and node.metric("cluster_damaged_partitions") == 1)
    assert f"Damaged     {partition}." in first.run("cluster", "status").stdout
    starts = [
        request(first.port, "/v1/session/start", {"auth_token": user, "device_id": "d"})[0] for user in others
    ]
    assert starts.count(200) >= 6
    send = frame("conv.send", {"conv_id": "c", "msg_id": "new", "env": "new"})
    status, refusal = request(first.port, "/v1/inbox", send, bearer(token))
    assert (status, "damaged" in refusal["message"]) == (503, True)
    assert f"partition {partition}" in first.run("cluster", "backup", "--to", "backup").stderr

    salvage = first.run("cluster", "salvage")
    assert f"lost: in partition {partition}, message {position} is missing" in salvage.stdout, salvage.stderr
    settle(cluster.nodes)
    eventually(lambda: first.metric("cluster_damaged_partitions") == 0)
    whole, lost = replay(first, 2)
    assert (whole, lost["code"], lost["next_seq"]) == (ENVS[0], "internal_error", 3)
    assert replay(first, 1, from_seq=3) == [ENVS[2]]
    assert say(first, token, "new", "new")["seq"] == 4
    assert "Nothing was changed" in first.run("cluster", "salvage").stdout


def test_while_the_bans_cannot_be_read_no_lease_token_is_believed(cluster):
    node = cluster.start()[0]
    token = sign_in(node)
    for each in cluster.nodes:
        each.kill()
    cluster.nats.api(f"STREAM.PURGE.{cluster.name}", filter=f"{cluster.name}.log.0")
    restart(cluster)
    eventually(lambda: node.is_ready() and any("its log is missing" in each.log() for each in cluster.nodes))
    assert request(node.port, "/v1/sessions", headers=bearer(token))[0] == 503
    assert "partition 0, the whole log" in node.run("cluster", "salvage").stdout
    eventually(lambda: request(node.port, "/v1/admin/bans", headers=bearer(ADMIN))[0] == 200)
    eventually(lambda: request(node.port, "/v1/sessions", headers=bearer(token))[0] == 200)


def sign_in(node):
    key = Ed25519PrivateKey.generate()
    user = {"wavry_id": base64.urlsafe_b64encode(key.public_key().public_bytes_raw()).decode().rstrip("=")}
    challenge = node.call("/v1/auth/register", {**user, "display_name": "a"})["data"]["challenge"]
    signature = key.sign(base64.urlsafe_b64decode(challenge + "=")).hex()
    return node.call("/v1/auth/register/verify", {**user, "signature": signature})["data"]["session_token"]


def test_a_backup_under_load_is_served_by_one_server_and_imported(cluster, tmp_path):
    first = cluster.start("storage.purge_interval_secs=2")[0]
    token, envs = session(first, "a"), ["short", "long" * 200_000]
    first.call("/v1/rooms/create", {"conv_id": "c"}, token)
    for number, env in enumerate(envs):
        say(first, token, str(number), env)
    history = History(cluster.nodes)
    history.go_on()
    sends, cursors = list(history.sends), list(history.cursors)
    backup = first.run("cluster", "backup", "--to", tmp_path / "backup")
    assert "is in good order" in backup.stdout, backup.stderr
    history.check(cluster.nodes)
    for node in cluster.nodes:
        node.kill()

    def check(node):
        assert replay(node, 2) == envs
        items = node.call("/v1/conversations", token=history.owner)["items"]
        reader = Subscriber(node)
        eventually(lambda: reader.has({item["conv_id"]: item["latest_seq"] for item in items}))
        reader.socket.close()
        assert all(reader.seen[name][seq - 1] == (seq, msg_id) for name, seq, msg_id in sends)
        # Cursors get to their user's partition by follow-ups, which a copy of two different moments would lose.
        for name in CONVERSATIONS:
            seq = say(node, history.owner, f"after-{node.port}", "e", name)["seq"]
            assert seq >= max((next_seq for of, next_seq in cursors if of == name), default=0)
            node.call("/v1/inbox", frame("conv.ack", {"conv_id": name, "seq": seq}), history.owner)
            ready = node.call("/v1/session/start", {"auth_token": "owner", "device_id": "d"})
            assert {"conv_id": name, "next_seq": seq + 1} in ready["cursors"]

    alone = Node(tmp_path / "alone", [])
    shutil.copytree(tmp_path / "backup", alone.home / "data")
    alone.start()
    try:
        eventually(alone.is_ready)
        check(alone)
    finally:
        alone.kill()

    heir = cluster.add("cluster.name=restored")
    shutil.copytree(tmp_path / "backup", heir.home / "data")
    assert "records are in the cluster" in heir.run("cluster", "import").stdout
    heir.start()
    settle([heir])
    check(heir)
