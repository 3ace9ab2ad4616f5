"""The manual's walk-through of a master, a relay and a tunnel, in network namespaces."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

HERE = Path(__file__).parent
MANUAL = (HERE.parents[1] / "docs/leases.md").read_text()
PUBLIC = "203.0.113.1"
ECHO = """
import socket
service = socket.socket(type=socket.SOCK_DGRAM)
service.bind(("127.0.0.1", 9000))
while True:
    service.sendto(*service.recvfrom(2048))
"""
# It tries until one datagram has come back. The next thousand all must.
PING = """
import os, socket
client = socket.socket(type=socket.SOCK_DGRAM)
client.connect(("127.0.0.1", 9001))
def is_echoed(patience):
    client.settimeout(patience)
    client.send(payload := os.urandom(1400))
    try:
        while client.recv(2048) != payload: pass
        return True
    except TimeoutError:
        return False
assert any(is_echoed(0.1) for _ in range(600))
assert all(is_echoed(30) for _ in range(1000))
"""

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="making network namespaces needs root")


class Networks:
    """A server, and `a` and `b` behind a symmetric NAT each."""

    def __init__(self, home):
        self.name, self.home, self.programs = f"sbr{os.getpid()}", home, []

    def inside(self, part):
        return ["ip", "netns", "exec", f"{self.name}-{part}"]

    def start(self, part, line):
        path = f"{Path(os.environ['SWITCHBOARD']).parent}:{os.environ['PATH']}"
        log = self.home / f"{len(self.programs)}.log"
        with log.open("w") as output:
            command = [*self.inside(part), "bash", "-c", f"exec {line}"]
            program = subprocess.Popen(
                command, cwd=self.home, env={"PATH": path}, stdout=output, stderr=output
            )
        program.log = log
        self.programs.append(program)
        return program

    def start_echo(self, part):
        self.programs.append(subprocess.Popen([*self.inside(part), sys.executable, "-c", ECHO]))

    def assert_carries(self, part):
        subprocess.run([*self.inside(part), sys.executable, "-c", PING], check=True)


def await_line(program, text):
    deadline = time.monotonic() + 60
    while text not in (output := program.log.read_text()):
        assert program.poll() is None and time.monotonic() < deadline, output
        time.sleep(0.05)


@pytest.fixture
def networks(tmp_path):
    networks = Networks(tmp_path)
    try:
        build = [HERE / "networks", "up", networks.name, "symmetric", "symmetric"]
        subprocess.run(build, env={**os.environ, "PORTS": "8787, 4000"}, check=True)
        yield networks
    finally:
        for program in networks.programs:
            program.kill()
            program.wait()
        subprocess.run([HERE / "networks", "down", networks.name], check=True)


def walk_through():
    """The commands of the manual's first example: the master, the relay, the host and the client."""
    block = re.search(r"```sh example=tunnel\n(.*?)```", MANUAL, re.DOTALL)[1]
    return [line.removesuffix("&") for line in block.replace("\\\n", "").splitlines()]


def test_the_walk_through_carries_traffic_as_printed(networks):
    *_, host, client = [networks.start("server", line) for line in walk_through()]
    networks.start_echo("server")
    for end in host, client:
        await_line(end, "connected through relay")
    networks.assert_carries("server")


def test_a_tunnel_crosses_two_symmetric_nats_and_outlives_its_relay(networks):
    networks.start("server", f"switchboard serve --listen {PUBLIC}:8787")
    *_, relay, host, client = (line.replace("127.0.0.1:8787", f"{PUBLIC}:8787") for line in walk_through())
    first = networks.start("server", relay.replace("127.0.0.1", PUBLIC))
    await_line(first, "is relaying")
    ends = [networks.start("a", host), networks.start("b", client)]
    networks.start_echo("a")
    for end in ends:
        await_line(end, f"at {PUBLIC}:4000")
    networks.assert_carries("b")

    second = networks.start("server", relay.replace("127.0.0.1", "203.0.113.2") + " --data-dir second")
    await_line(second, "is relaying")
    first.send_signal(signal.SIGKILL)
    killed_at = time.monotonic()
    for end in ends:
        await_line(end, "at 203.0.113.2:4000")
    networks.assert_carries("b")
    # `pytest -s` shows it. It is a measurement, so nothing asserts it.
    print(f"\nThe flow resumed in {time.monotonic() - killed_at:.1f} s")
