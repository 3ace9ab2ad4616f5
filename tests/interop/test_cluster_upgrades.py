"""Nodes of different builds and settings in one cluster, and the streams of the first release."""

import json
import pathlib
import shutil
import time

from cluster import ADMIN, PATIENT, ROOT, Node, eventually, lone_nats, request, settle
from history import History, replay, say


def test_a_rolling_upgrade_fails_no_request_and_uses_a_new_command_only_once_all_have_it(cluster):
    nodes = cluster.start("cluster.timeout_secs=30", "cluster.lease_secs=30", "y_webrtc.enabled=true")
    old = nodes[0].program
    history, ways = History(nodes), []
    for node in nodes:
        history.go_on()
        with history.taking_out(node):
            node.stop()
            node.program = pathlib.Path(old).parent / "examples/next-release"
            node.start()
            settle(nodes)
        eventually(lambda node=node: node.run("cluster", "status").stdout.count(" ready ") == 3)
        ways.append((node.call("/next-release"), "Upgrade" in node.run("cluster", "status").stdout))
    history.go_on()
    # Each node's subscriber has been there since that node's own restart.
    history.check(nodes)
    assert ways == [("old", True), ("old", True), ("new", False)]
    assert history.failures == []

    nodes[0].stop()
    nodes[0].program = old
    assert "has been upgraded past this node's release" in nodes[0].run("serve").stderr


def test_a_protocol_is_turned_on_one_node_at_a_time(cluster):
    cluster.add("gateway.enabled=true")
    while len(cluster.nodes) < 3:
        cluster.add("gateway.enabled=false", "peerjs.enabled=true")
    first, second, _ = cluster.start()
    tokens = [
        first.call("/v1/session/start", {"auth_token": f"u{number}", "device_id": "d"})
        for number in range(24)
    ]
    for number, token in enumerate(tokens):
        first.call("/v1/rooms/create", {"conv_id": f"c{number}", "members": ["u0"]}, token["session_token"])
    assert len(first.call("/v1/conversations", token=tokens[0]["session_token"])["items"]) == 24
    assert request(second.port, "/v1/session/start", {})[0] == 404
    assert first.run("cluster", "status").stdout.count("peerjs") == 2


def test_the_streams_of_the_first_release_open_whole_even_if_the_first_start_is_killed(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/cluster-streams-1", tmp_path, dirs_exist_ok=True)
    facts = json.loads((tmp_path / "facts.json").read_text())
    envs = [f"{number}." * (100_000 if number % 100 == 0 else 300) for number in range(300)]
    with lone_nats(tmp_path) as settings:
        node = Node(
            tmp_path / "node",
            [*settings, *PATIENT, "gateway.retention_secs=4000000000", "storage.purge_interval_secs=1"],
        )
        try:
            node.start()
            eventually(lambda: "members have changed" in node.log())
            time.sleep(0.1)
            for _ in range(2):
                node.kill()
                node.start()
                settle([node])
                assert replay(node, 300) == envs
                assert node.call("/.well-known/wavry-id")["key_id"] == facts["key_id"]
                assert len(node.call("/v1/admin/bans", token=ADMIN)["data"]["bans"]) == 1
                token = node.call("/v1/session/start", {"auth_token": "a", "device_id": "d"})["session_token"]
                assert say(node, token, "7", "a retry")["seq"] == 8
                assert say(node, token, "next", "next")["seq"] == 301
                assert (
                    "is in good order"
                    in node.run("cluster", "backup", "--to", f"backup-{node.process.pid}").stdout
                )
        finally:
            node.kill()
