"""Starts the server, or a cluster, for a test."""

import json
import os
import ssl
import subprocess
import urllib.error
import urllib.request

import pytest

from cluster import Cluster, Nats, eventually


class Server:
    def __init__(self, home, settings, env):
        self.home = home
        flags = [f"--set={setting}" for setting in ("cores=2", "listen=127.0.0.1:0", *settings)]
        self.process = subprocess.Popen(
            [os.environ["SWITCHBOARD"], "serve", *flags], cwd=home, env=env, stdout=subprocess.PIPE, text=True
        )
        self.banner = list(iter(lambda: self.process.stdout.readline().strip(), ""))
        self.url = self.banner[0].split()[-1]

    def call(self, path, body=None, token=None):
        data = None if body is None else json.dumps(body).encode()
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        with urllib.request.urlopen(urllib.request.Request(self.url + path, data, headers)) as reply:
            return json.load(reply)


@pytest.fixture
def start(tmp_path):
    servers = []

    def start(*settings, **env):
        servers.append(Server(tmp_path, settings, env))
        return servers[-1]

    yield start
    for server in servers:
        server.process.kill()
        server.process.wait()


@pytest.fixture
def logged(capfd):
    """Waits for a server to log some text."""
    # `capfd.readouterr` rewinds and empties the file, which loses a line that is written meanwhile.
    return lambda text: eventually(lambda: text.encode() in os.pread(2, 1 << 24, 0))


@pytest.fixture
def spawn(tmp_path):
    """Starts another program, which ends with the test."""
    programs = []

    def spawn(*command, **options):
        programs.append(subprocess.Popen(command, cwd=tmp_path, **options))
        return programs[-1]

    yield spawn
    for program in programs:
        program.kill()
        program.wait()


@pytest.fixture
def certify(tmp_path):
    """Writes a new self-signed certificate over the last one, and gives a context that trusts only it."""

    def certify(*algorithm):
        algorithm = algorithm or ("ec", "-pkeyopt", "ec_paramgen_curve:P-256")
        command = "openssl req -x509 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout privkey.pem -out fullchain.pem"
        command += " -addext basicConstraints=CA:FALSE"
        subprocess.run(
            [*command.split(), "-newkey", *algorithm], cwd=tmp_path, check=True, capture_output=True
        )
        return ssl.create_default_context(cafile=tmp_path / "fullchain.pem")

    return certify


@pytest.fixture
def nats(tmp_path, request):
    servers = Nats(tmp_path, *getattr(request, "param", []))
    try:
        servers.start()
        servers.wait()
        yield servers
    finally:
        servers.kill(0, 1, 2)


@pytest.fixture
def cluster(tmp_path, nats):
    cluster = Cluster(tmp_path, nats)
    yield cluster
    for node in cluster.nodes:
        node.kill()
    for log in (node.log() for node in cluster.nodes if node.process):
        assert "panicked" not in log, log
