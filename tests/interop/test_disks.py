"""The real binary on real file systems that fill up or lose power. Mounting them takes root."""

import base64
import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from cluster import eventually
from conftest import Server

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from mailbox_client import Device

MIB = 1 << 20
SETTINGS = [
    "gateway.auth=open",
    "rate_limits.enabled=false",
    "admin.token=admin",
    f"storage.segment_bytes={MIB}",
]


@pytest.fixture
def disks(tmp_path):
    """Mounts file systems and starts servers on them, and undoes both in the right order."""

    class Disks(contextlib.ExitStack):
        def mount(self, name, *how):
            (tmp_path / name).mkdir()
            subprocess.run(["mount", *how, tmp_path / name], check=True)
            self.callback(subprocess.run, ["umount", "--lazy", tmp_path / name], check=True)
            return tmp_path / name

        def ext4(self, name, size):
            image = tmp_path / f"{name}.img"
            subprocess.run(
                ["mkfs.ext4", "-q", "-m", "0", image, f"{size // 1024}k"], check=True, capture_output=True
            )
            return self.mount(name, "-o", "loop,commit=300", image)

        def btrfs(self, name):
            image = tmp_path / f"{name}.img"
            subprocess.run(["truncate", "-s", "128M", image], check=True)
            subprocess.run(["mkfs.btrfs", "-q", image], check=True)
            return self.mount(name, "-o", "loop", image)

        def start(self, home, *settings):
            server = Server(home, [*SETTINGS, *settings], {})
            self.callback(server.process.wait)
            self.callback(server.process.kill)
            return server

    with Disks() as disks:
        yield disks


def status(call, *arguments):
    try:
        call(*arguments)
    except urllib.error.HTTPError as error:
        return error.code
    return 200


def sign_in(server):
    return server.call("/v1/session/start", {"auth_token": "alice", "device_id": "d"})["session_token"]


def say(server, token, msg_id, env="x"):
    body = {"conv_id": "c", "msg_id": str(msg_id), "env": env}
    return server.call("/v1/inbox", {"v": 1, "t": "conv.send", "body": body}, token)["seq"]


def stop(server):
    server.process.terminate()
    assert server.process.wait(timeout=30) == 0


def fill(disk):
    with contextlib.suppress(OSError), open(disk / "filler", "ab", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


def try_send(device, size):
    try:
        return device.send(device.did, os.urandom(size))
    except RuntimeError as error:
        assert "no room" in str(error) or "fair share" in str(error)
        return None


def collect(device):
    while messages := device.fetch():
        for message in messages:
            device.decrypt(message)
            device.acknowledge(message)


def test_a_power_cut_loses_nothing_that_was_acknowledged(disks, tmp_path):
    disk = disks.ext4("before", 96 * MIB)
    server = disks.start(disk, "storage.min_free_bytes=0", "storage.purge_interval_secs=1")
    token, acknowledged = sign_in(server), {}
    server.call("/v1/rooms/create", {"conv_id": "c"}, token)

    def write(sender):
        with contextlib.suppress(OSError):
            for number in itertools.count():
                env = base64.b64encode(os.urandom(250_000 if number == 20 else 3000)).decode()
                acknowledged[f"{sender}-{number}"] = say(server, token, f"{sender}-{number}", env)

    senders = [threading.Thread(target=write, args=[sender]) for sender in range(4)]
    for sender in senders:
        sender.start()
    eventually(lambda: len(acknowledged) > 600 and any(disk.glob("data/store/*.snap")))
    server.process.kill()
    server.process.wait()
    (disk / "control").write_text("never synced")
    # The image has only what the file system has sent to its device.
    shutil.copyfile(tmp_path / "before.img", tmp_path / "after.img")
    for sender in senders:
        sender.join()

    disk = disks.mount("after", "-o", "loop", tmp_path / "after.img")
    assert not (disk / "control").exists() or (disk / "control").read_text() == ""
    subprocess.run([os.environ["SWITCHBOARD"], "data", "verify"], cwd=disk, check=True)
    server = disks.start(disk, "storage.min_free_bytes=0")
    assert {msg_id: say(server, token, msg_id) for msg_id in acknowledged} == acknowledged


def test_a_disk_that_mail_has_filled_is_free_again_once_that_is_collected(disks):
    disk = disks.ext4("disk", 64 * MIB)
    server = disks.start(disk, f"storage.min_free_bytes={8 * MIB}", "storage.purge_interval_secs=1")
    devices = [Device(server.url, f"did:buds:{number}").register("phone") for number in range(20)]
    for sent, device in enumerate(itertools.cycle(devices)):
        if not try_send(device, 200_000):
            break
        if sent % 3 == 0:
            device.acknowledge(device.fetch()[0])
    assert sent > 150
    for device in devices:
        collect(device)
    eventually(lambda: shutil.disk_usage(disk).used < 10 * MIB)
    # The server looks at the free space ten times a second.
    eventually(lambda: try_send(devices[0], 200_000), 5)


@pytest.mark.parametrize("kind", ["ext4", "btrfs"])
def test_on_a_disk_that_something_else_has_filled_the_server_stops_starts_reads_and_deletes(disks, kind):
    disk = disks.ext4("disk", 48 * MIB) if kind == "ext4" else disks.btrfs("disk")
    low = f"storage.min_free_bytes={2 * MIB}"
    server = disks.start(disk, low)
    device, token = Device(server.url, "did:buds:alice").register("phone"), sign_in(server)
    server.call("/v1/rooms/create", {"conv_id": "c"}, token)
    assert all(try_send(device, 200_000) for _ in range(50))
    eventually(lambda: (disk / "data/store/reserve").stat().st_size == 2 * MIB)
    for _ in range(2):
        fill(disk)
        stop(server)
        fill(disk)
        server = disks.start(disk, low)

    def is_full():
        fill(disk)
        scrape = urllib.request.Request(f"{server.url}/metrics", headers={"Authorization": "Bearer admin"})
        return b"\nswitchboard_disk_full 1" in urllib.request.urlopen(scrape).read()

    eventually(is_full)
    assert status(say, server, token, "refused") == 503
    assert urllib.request.urlopen(f"{server.url}/readyz").status == 200
    device.url = server.url
    collect(device)
    eventually(lambda: status(say, server, token, "taken") == 200)


def test_a_log_that_cannot_be_written_keeps_nobody_waiting(disks):
    disk = disks.mount("disk", "-t", "tmpfs", "-o", "size=16m", "tmpfs")
    server = disks.start(disk, "storage.min_free_bytes=0", "storage.segment_bytes=65536")
    token, bans = sign_in(server), itertools.count()

    def ban():
        fill(disk)
        user = f"{next(bans)}".ljust(256, "x")
        return status(server.call, "/v1/admin/gateway/ban", {"user_id": user}, "admin")

    # Bans are taken however full the store is, so they use up even the reserve.
    while ban() == 200:
        pass
    assert status(sign_in, server) == 503
    assert urllib.request.urlopen(f"{server.url}/readyz").status == 200
    room = server.call("/rooms", {"name": "Alice"})
    assert room["code"]
    stop(server)
    (disk / "filler").unlink()
    server = disks.start(disk, "storage.min_free_bytes=0")
    assert status(server.call, "/v1/conversations", None, token) == 200
    assert len(server.call("/v1/admin/gateway/bans?limit=100", None, "admin")["bans"]) == 100
