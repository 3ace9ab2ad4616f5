"""Three nodes under concurrent writes, while one thing after another goes wrong.

`pytest -s` prints how long service took to return. That is a measurement, so nothing asserts it.
"""

import signal
import time

import pytest

from cluster import Wire, eventually, request, settle
from history import History


@pytest.fixture
def cluster(cluster):
    """These have the default lease and time-out, so they are run when nothing else keeps the machine busy."""
    cluster.timing = []
    return cluster


def report(what, seconds):
    print(f"\n{what}: service returned in {seconds:.1f} s")


def test_a_node_is_killed(cluster):
    *others, victim = cluster.start()
    history = History(cluster.nodes)
    history.go_on()
    victim.kill()
    report("A node is killed", history.time_until_served(others, time.monotonic()))
    history.go_on()
    victim.start()
    settle(cluster.nodes)
    history.go_on()
    history.check(others)


def test_a_killed_nodes_partitions_are_taken_before_its_lease_has_ended(cluster):
    *others, victim = cluster.start("cluster.lease_secs=30")
    victim.kill()
    eventually(lambda: sum(node.metric("cluster_partitions") or 0 for node in others) == 256, seconds=26)


def test_an_owner_is_paused_past_its_lease(cluster):
    *others, victim = cluster.start()
    history = History(cluster.nodes)
    history.go_on()
    victim.process.send_signal(signal.SIGSTOP)
    report("An owner is paused", history.time_until_served(others, time.monotonic()))
    history.go_on()
    victim.process.send_signal(signal.SIGCONT)
    eventually(lambda: "joining again" in victim.log())
    settle(cluster.nodes)
    history.go_on()
    history.check(cluster.nodes)


def test_a_node_is_cut_off_from_nats(cluster):
    wire = Wire(cluster.nats.ports[0])
    victim = cluster.add(f"cluster.nats_url={wire.url}")
    others = cluster.start()[1:]
    history = History(cluster.nodes)
    history.go_on()
    wire.is_cut = True
    report("A node is cut off", history.time_until_served(others, time.monotonic()))
    assert request(victim.port, "/readyz") == (503, "out of touch with NATS")
    history.go_on()
    eventually(lambda: history.subscribers[victim].dismissals)
    wire.is_cut = False
    settle(cluster.nodes)
    history.go_on()
    history.check(cluster.nodes)


def test_a_deposed_owners_appends_arrive_late(cluster):
    """Only the fence stops these: they were sent while the lease was good."""
    wire = Wire(cluster.nats.ports[0])
    cluster.add(f"cluster.nats_url={wire.url}")
    others = cluster.start()[1:]
    history = History(cluster.nodes)
    history.go_on()
    wire.is_flowing.clear()
    history.time_until_served(others, 0)
    history.go_on()
    wire.is_flowing.set()
    settle(cluster.nodes)
    history.go_on()
    history.check(cluster.nodes)
    # A start reads every log, and fails if an entry is out of place.
    for node in cluster.nodes:
        node.kill()
    cluster.start()


def test_messages_are_lost_for_less_than_a_lease(cluster):
    wire = Wire(cluster.nats.ports[0])
    victim = cluster.add(f"cluster.nats_url={wire.url}", "cluster.lease_secs=60")
    history = History(cluster.start())
    for _ in range(3):
        history.go_on()
        wire.is_cut = True
        time.sleep(0.5)
        wire.is_cut = False
    history.time_until_served(cluster.nodes, 0)
    history.go_on()
    history.check(cluster.nodes)
    assert "joining again" not in victim.log()
    assert history.subscribers[victim].dismissals == 0


@pytest.mark.parametrize("prefix", ["", "KV_"], ids=["logs", "leases"])
def test_the_nats_server_that_leads_is_killed(cluster, prefix):
    history = History(cluster.start())
    history.go_on()
    cluster.nats.kill(cluster.nats.stream(prefix + cluster.name)[1])
    since = time.monotonic()
    # Reads go on for as long as leases do, so service has returned only once there is a new leader.
    cluster.nats.stream(prefix + cluster.name)
    report(f"The leader of {prefix or 'the logs'} is killed", history.time_until_served(cluster.nodes, since))
    history.go_on()
    cluster.nats.start()
    cluster.nats.wait()
    history.time_until_served(cluster.nodes, 0)
    history.check(cluster.nodes)


def decided(node, path, body=None, headers=None):
    """On the default lease, a node that is kept off the CPU answers 503 for a moment."""
    status, reply = eventually(lambda: (got := request(node.port, path, body, headers))[0] != 503 and got, 5)
    assert status in (200, 201), reply
    return reply


def test_all_of_nats_is_down(cluster):
    # With so long a time-out, a 503 can only be one that did not wait.
    nodes = cluster.start("cluster.timeout_secs=600", "signaling.room_ttl_open_secs=600")
    room = decided(nodes[0], "/rooms", {"name": "host"})
    token = decided(nodes[0], "/v1/session/start", {"auth_token": "a", "device_id": "d"})["session_token"]
    cluster.nats.kill(0, 1, 2)
    # This one comes before the node has noticed.
    assert request(nodes[0].port, "/v1/session/start", {"auth_token": "b", "device_id": "d"})[0] == 503
    for node in nodes:
        eventually(lambda node=node: request(node.port, "/readyz") == (503, "out of touch with NATS"))
        status, refusal = request(node.port, "/v1/session/start", {"auth_token": "b", "device_id": "d"})
        assert (status, refusal["code"], refusal["retry_after_secs"]) == (503, "unavailable", 1)
        assert request(node.port, "/health")[1]["db_status"] == "disconnected"
    eventually(lambda: all("has no lease" in node.log() for node in nodes))
    cluster.nats.start()
    since = time.monotonic()
    settle(nodes)
    create = {"conv_id": "c"}, {"Authorization": f"Bearer {token}"}
    eventually(lambda: request(nodes[1].port, "/v1/rooms/create", *create)[0] != 503)
    report("All of NATS is restarted", time.monotonic() - since)
    assert decided(nodes[2], "/v1/conversations", None, create[1])["items"][0]["conv_id"] == "c"
    # No node was evicted, so even what is only in memory is still there.
    assert decided(nodes[1], f"/rooms/{room['code']}/public")["hostUserName"] == "host"
    # Nor does a stop wait for what cannot come.
    cluster.nats.kill(0, 1, 2)
    nodes[0].stop()


def test_nodes_are_restarted_one_by_one_and_no_request_to_another_fails(cluster):
    stayer, *others = cluster.start(
        "cluster.timeout_secs=30", "cluster.lease_secs=30", "signaling.room_ttl_open_secs=600"
    )
    rooms = [node.call("/rooms", {"name": "host"}) for node in cluster.nodes for _ in range(5)]
    history = History(cluster.nodes)
    for node in others:
        history.go_on()
        node.stop()
        node.start()
        settle(cluster.nodes)
    history.go_on()
    history.check([stayer])
    assert history.subscribers[stayer].dismissals == 0
    assert [failure for failure in history.failures if failure[0] is stayer] == []
    assert all(stayer.call(f"/rooms/{room['code']}/public")["status"] == "open" for room in rooms)
