"""A cluster at peace: the black-box tests, moves, compaction, keys and an import."""

import concurrent.futures
import os
import shutil
import subprocess

from cluster import ADMIN, CREDENTIALS, ROOT, Node, bearer, eventually, request
from history import frame, replay, say, session


def test_every_protocols_black_box_tests_pass_through_random_nodes(nats):
    settings = " ".join([f"cluster.nats_url={nats.url}", *CREDENTIALS])
    protocols = ["signaling::", "leases::", "gateway::", "parley::", "mailbox::", "spelling::", "turn::"]
    protocols += ["peerjs::", "y_webrtc::"]
    # Those damage a file in the data directory.
    skipped = ["--skip", "a_damaged_"]
    command = ["cargo", "test", "--quiet", "--workspace", "--test", "server", "--", *protocols, *skipped]
    subprocess.run(
        command, cwd=ROOT, env={**os.environ, "TEST_CLUSTER": settings, "TEST_CORES": "2"}, check=True
    )


def test_a_long_poll_outlasts_its_rooms_move(cluster):
    stayer, leaver, _ = cluster.start("net.max_wait_secs=600", "signaling.room_ttl_open_secs=600")
    room = leaver.call("/rooms", {"name": "host"})
    path, host = f"/rooms/{room['code']}", {"X-Access-Token": room["ownerToken"]}
    with concurrent.futures.ThreadPoolExecutor() as pool:
        poll = pool.submit(request, stayer.port, f"{path}?wait=600&sinceVersion=1", None, host, 90)
        eventually(lambda: any(stayer.metric(f'long_polls{{core="{core}"}}') for core in range(2)))
        leaver.stop()
        stayer.call(f"{path}/join", {"joinCode": room["joinCode"], "name": "guest"})
        assert poll.result()[1]["status"] == "joined"


def test_the_log_is_trimmed_behind_snapshots_and_packs_that_a_new_owner_reads(cluster):
    nodes = cluster.start()
    token = session(nodes[0], "a")
    nodes[0].call("/v1/rooms/create", {"conv_id": "c"}, token)
    # Every hundredth is too long for a message.
    envs = [f"{number}." * (100_000 if number % 100 == 0 else 300) for number in range(600)]
    for number, env in enumerate(envs):
        say(nodes[number % 3], token, str(number), env)
    log = cluster.nats.stream(cluster.name)[0]
    eventually(lambda: cluster.nats.stream(cluster.name)[0]["messages"] <= log["last_seq"] - 250)
    assert replay(nodes[1], 600) == envs
    for node in nodes:
        node.kill()
        shutil.rmtree(node.home / "data")
    cluster.start()
    assert replay(nodes[2], 600) == envs
    assert say(nodes[0], token, "7", "a retry")["seq"] == 8


def test_expired_data_leaves_nats_and_a_quota_holds_until_it_has(cluster):
    limits = ["storage.quota_bytes=800000", "storage.purge_interval_secs=1", "gateway.retention_secs=25"]
    node = cluster.start(*limits)[0]
    token = session(node, "a")
    node.call("/v1/rooms/create", {"conv_id": "c"}, token)

    def send(msg_id, env):
        body = frame("conv.send", {"conv_id": "c", "msg_id": msg_id, "env": env})
        return request(node.port, "/v1/inbox", body, bearer(token))

    cluster.nats.publish(f"$O.{cluster.name}.C.unfinished", "all that a dying node uploaded")
    # The store is measured only now and then, so one message takes it from nearly empty to full.
    assert send("0", "e" * 900_000)[0] == 200
    assert eventually(lambda: send("0", "e")[1].get("message")) == "The server has no room for more data"
    eventually(lambda: cluster.nats.stream(f"OBJ_{cluster.name}")[0]["messages"] == 0)
    eventually(lambda: send("1", "e")[0] == 200)


def test_a_rotation_on_one_node_reaches_all_and_no_token_is_refused_meanwhile(cluster):
    nodes = cluster.start("gateway.auth=token")

    def tool(node, *arguments):
        return subprocess.run(
            [os.environ["SWITCHBOARD"], *arguments], cwd=node.home, check=True, capture_output=True, text=True
        ).stdout

    old = tool(nodes[2], "token", "gateway", "--user", "a").strip()
    new_key = tool(nodes[0], "keys", "rotate").split()[5].rstrip(".")
    eventually(lambda: any(node.call("/.well-known/wavry-id")["key_id"] == new_key for node in nodes))
    # By the time that any node uses the new keys, all accept them.
    new = tool(nodes[0], "token", "gateway", "--user", "a").strip()
    assert all(session(node, token) for node in nodes for token in (old, new))
    eventually(lambda: len({(node.home / "data/keys.json").read_text() for node in nodes}) == 1)
    eventually(lambda: all(node.call("/.well-known/wavry-id")["key_id"] == new_key for node in nodes))


def test_one_command_moves_a_servers_data_in(cluster):
    first = cluster.add("signaling.room_ttl_open_secs=600")
    alone = Node(first.home, ["signaling.room_ttl_open_secs=600"])
    alone.start()
    try:
        eventually(alone.is_ready)
        token, room = session(alone, "a"), alone.call("/rooms", {"name": "host"})
        key = alone.call("/.well-known/wavry-id")
        alone.call("/v1/rooms/create", {"conv_id": "c"}, token)
        envs = ["short", "long" * 200_000, "last"]
        for number, env in enumerate(envs):
            say(alone, token, str(number), env)
        alone.call("/v1/admin/bans", {"target_type": "user", "target_id": "A" * 43}, ADMIN)
        assert "in use by another server" in first.run("cluster", "import").stderr
        alone.stop()
    finally:
        alone.kill()

    assert "cluster import" in first.run("serve").stderr
    assert "records are in the cluster" in first.run("cluster", "import").stdout
    assert "is not new" in first.run("cluster", "import").stderr
    for node in cluster.start():
        assert replay(node, 3) == envs
        assert node.call("/.well-known/wavry-id") == key
        assert node.call(f"/rooms/{room['code']}/public")["hostUserName"] == "host"
        assert len(node.call("/v1/admin/bans", token=ADMIN)["data"]["bans"]) == 1
    assert say(cluster.nodes[1], token, "next", "e")["seq"] == 4

    # The directory's own data is now out of date.
    first.stop()
    backup = [os.environ["SWITCHBOARD"], "data", "backup", "--to", "copy"]
    refusals = [
        alone.run("serve"),
        subprocess.run(backup, cwd=first.home, check=False, capture_output=True, text=True),
    ]
    assert all(refusal.returncode == 1 and "is a node's" in refusal.stderr for refusal in refusals)


def test_a_node_that_does_not_belong_is_kept_out(cluster):
    node = cluster.start()[0]
    node.stop()
    node.settings.append("cluster.name=another")
    assert "has keys and the cluster has none" in node.run("serve").stderr
    refused = cluster.add("cluster.password=wrong-secret").run("serve")
    assert refused.returncode == 1
    assert "cannot sign in to NATS" in refused.stderr
    assert "wrong-secret" not in refused.stderr


def test_a_cluster_that_has_lost_its_keys_is_not_taken_for_a_new_one(cluster):
    nodes = cluster.start()
    for node in nodes:
        node.kill()
    cluster.nats.publish(f"$JS.API.STREAM.DELETE.KV_{cluster.name}", "")
    assert "has logs and no keys" in cluster.add().run("serve").stderr
