"""Three NATS servers on the shipped configuration, and nodes that run on them."""

import contextlib
import http.client
import itertools
import json
import os
import pathlib
import secrets
import select
import signal
import socket
import subprocess
import threading
import time

ROOT = pathlib.Path(__file__).resolve().parents[2]
CREDENTIALS = ["cluster.user=switchboard", "cluster.password=change-this-password"]
ADMIN = "the-admin-token"
# Most tests are not about time, and must pass on a busy machine.
PATIENT = ["cluster.lease_secs=20", "cluster.timeout_secs=25"]
# Each of pytest's workers has a range of its own.
WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
PORTS = itertools.count(12000 + 5000 * WORKER + secrets.randbelow(3000))


def eventually(has_happened, seconds=90):
    """The deadline only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not (outcome := has_happened()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return outcome


def free_ports(count):
    """From below the range that outgoing connections use, so that a restart finds its port free."""
    ports = []
    while len(ports) < count:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port := next(PORTS))):
            ports.append(port)
    return ports


def request(port, path, body=None, headers=None, timeout=30, method=None):
    """The status and the body. The status is 0 if nothing listens, and None if there was no reply."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=timeout)
    try:
        data = None if body is None else json.dumps(body)
        connection.request(method or ("GET" if body is None else "POST"), path, data, headers or {})
        reply = connection.getresponse()
        text = reply.read().decode()
    except ConnectionRefusedError:
        return 0, None
    except (OSError, http.client.HTTPException):
        return None, None
    finally:
        connection.close()
    return reply.status, json.loads(text) if "json" in reply.getheader("Content-Type", "") else text


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


USER, OPERATOR = ("switchboard", "change-this-password"), ("operator", "change-this-as-well")


def ask(port, subject, text="", login=USER, timeout=60):
    """Publishes to NATS, and gives the reply."""
    hello = json.dumps({"user": login[0], "pass": login[1], "verbose": False})
    with socket.create_connection(("127.0.0.1", port), timeout) as server:
        server.sendall(
            f"CONNECT {hello}\r\nSUB reply 1\r\nPUB {subject} reply {len(text)}\r\n{text}\r\n".encode()
        )
        lines = server.makefile()
        next(line for line in lines if line.startswith("MSG"))
        return json.loads(next(lines))


@contextlib.contextmanager
def lone_nats(home, config="", program="nats-server"):
    """One server with its store in `home`, which gives the settings that reach it."""
    port, monitor = free_ports(2)
    usual = f'listen: 127.0.0.1:{port}\nhttp: 127.0.0.1:{monitor}\njetstream {{ store_dir: "{home}" }}\n'
    (home / "lone.conf").write_text(usual + config)
    with subprocess.Popen([program, "-c", "lone.conf", "-l", "lone.log"], cwd=home) as process:
        try:
            eventually(lambda: request(monitor, "/healthz")[0] == 200)
            yield [f"cluster.nats_url=nats://127.0.0.1:{port}", "cluster.replicas=1"]
        finally:
            process.terminate()


class Nats:
    def __init__(self, home, max_file_store="20GB"):
        ports = free_ports(9)
        self.home, self.ports, self.monitors = home, ports[:3], ports[6:]
        self.processes = [None] * 3
        for number in range(3):
            config = (ROOT / "deploy/nats.conf").read_text()
            changes = {
                "nats-1": f"nats-{number + 1}",
                "20GB": max_file_store,
                "/var/lib/nats": f'"{home}/store-{number}"',
                "listen: 10.0.0.1:4222": f"listen: 127.0.0.1:{ports[number]}",
                "listen: 10.0.0.1:6222": f"listen: 127.0.0.1:{ports[3 + number]}",
                **{f"@10.0.0.{peer + 1}:6222": f"@127.0.0.1:{ports[3 + peer]}" for peer in range(3)},
            }
            for old, new in changes.items():
                assert old in config
                config = config.replace(old, new)
            (home / f"{number}.conf").write_text(f"{config}\nhttp: 127.0.0.1:{self.monitors[number]}\n")
        self.url = ",".join(f"nats://127.0.0.1:{port}" for port in self.ports)

    def start(self):
        """Starts those that are not running."""
        for number in (number for number, process in enumerate(self.processes) if process is None):
            command = ["nats-server", "-c", f"{number}.conf", "-l", f"{number}.log"]
            self.processes[number] = subprocess.Popen(command, cwd=self.home)

    def wait(self):
        eventually(lambda: all(request(port, "/healthz")[0] == 200 for port in self.monitors))

    def kill(self, *numbers):
        for number in numbers:
            if process := self.processes[number]:
                process.kill()
                process.wait()
            self.processes[number] = None

    def publish(self, subject, text):
        """Returns once it has been answered, as JetStream does when it has stored it."""
        reply = ask(self.ports[0], subject, text)
        assert "error" not in reply, reply
        return reply

    def api(self, subject, **body):
        return self.publish(f"$JS.API.{subject}", json.dumps(body) if body else "")

    def stream(self, name):
        """What the server that leads it says of a stream, and that server's number."""

        def find():
            for number, port in enumerate(self.monitors):
                accounts = (request(port, "/jsz?streams=1")[1] or {}).get("account_details", [])
                for stream in (stream for account in accounts for stream in account.get("stream_detail", [])):
                    if stream["name"] == name and stream["cluster"].get("leader") == f"nats-{number + 1}":
                        return stream["state"], number
            return None

        return eventually(find)


class Wire:
    """A way to a port. What is sent while it is cut vanishes, and those connections break.

    What is sent while it is not flowing arrives once it flows again.
    """

    def __init__(self, port):
        self.is_cut, self.is_flowing, self.target = False, threading.Event(), port
        self.is_flowing.set()
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"nats://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            threading.Thread(target=self.carry, args=(self.listener.accept()[0],), daemon=True).start()

    def carry(self, near):
        has_lost = False
        with contextlib.suppress(OSError), near, socket.create_connection(("127.0.0.1", self.target)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self.is_cut or not has_lost:
                for end in select.select([near, far], [], [], 0.1)[0]:
                    self.is_flowing.wait()
                    if not (data := end.recv(1 << 16)):
                        return
                    has_lost |= self.is_cut
                    if not has_lost:
                        (far if end is near else near).sendall(data)


class Node:
    def __init__(self, home, settings):
        home.mkdir(exist_ok=True)
        (self.port,) = free_ports(1)
        self.home, self.process, self.program = home, None, os.environ["SWITCHBOARD"]
        usual = ["cores=2", f"listen=127.0.0.1:{self.port}", f"admin.token={ADMIN}", "gateway.auth=open"]
        self.settings = [*usual, "rate_limits.enabled=false", *settings]

    def command(self, *arguments):
        return [self.program, *arguments, *(f"--set={setting}" for setting in self.settings)]

    def run(self, *arguments):
        """For a command that ends by itself."""
        return subprocess.run(
            self.command(*arguments),
            check=False,
            cwd=self.home,
            env={},
            capture_output=True,
            text=True,
            timeout=120,
        )

    def start(self):
        with (self.home / "log").open("a") as log:
            self.process = subprocess.Popen(
                self.command("serve"), cwd=self.home, env={}, stdout=log, stderr=log
            )

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(90) == 0

    def log(self):
        return (self.home / "log").read_text()

    def call(self, path, body=None, token=None):
        status, reply = request(self.port, path, body, bearer(token) if token else {}, timeout=180)
        assert status in (200, 201, 204), (path, status, reply)
        return reply

    def is_ready(self):
        return request(self.port, "/readyz", timeout=1)[0] == 200

    def reaches_every_partition(self):
        return request(self.port, "/v1/admin/stats", headers=bearer(ADMIN))[0] == 200

    def metric(self, name):
        lines = (request(self.port, "/metrics", headers=bearer(ADMIN), timeout=1)[1] or "").splitlines()
        return next(
            (float(line.split()[1]) for line in lines if line.startswith(f"switchboard_{name} ")), None
        )


def settle(nodes):
    """Waits until these are the cluster, each with its share of the partitions."""

    def is_settled():
        shares = [node.metric("cluster_partitions") if node.is_ready() else None for node in nodes]
        return None not in shares and sum(shares) == 256 and max(shares) - min(shares) <= 1

    eventually(is_settled)
    # This asks every partition, so its reply shows that the node has heard of the last move.
    eventually(lambda: all(node.reaches_every_partition() for node in nodes))


class Cluster:
    def __init__(self, home, nats):
        self.home, self.nats, self.nodes, self.name = home, nats, [], f"test-{secrets.token_hex(4)}"
        self.settings = [f"cluster.nats_url={nats.url}", f"cluster.name={self.name}", *CREDENTIALS]
        self.timing = PATIENT

    def add(self, *settings):
        """A node that has not been started."""
        self.nodes.append(
            Node(self.home / f"node-{len(self.nodes)}", [*self.settings, *self.timing, *settings])
        )
        return self.nodes[-1]

    def start(self, *settings):
        """Adds nodes until there are three, and starts them all."""
        while len(self.nodes) < 3:
            self.add(*settings)
        for node in self.nodes:
            node.start()
        settle(self.nodes)
        return self.nodes
