"""HTTP, long polls, SSE and WebSocket over the server's own TLS."""

import base64
import http.client
import json
import os
import signal
import socket
import ssl
import subprocess
import time

import pytest
from websockets.sync.client import connect

TLS = ("tls.cert=fullchain.pem", "tls.key=privkey.pem", "gateway.auth=open")


class Client:
    def __init__(self, port, context):
        self.port, self.context = port, context
        self.http = http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=60)

    def call(self, path, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        self.http.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
        reply = self.http.getresponse()
        text = reply.read()
        assert reply.status < 300, text
        return json.loads(text or "null")

    def begin(self, path, headers):
        """A GET on a connection of its own."""
        other = Client(self.port, self.context).http
        other.request("GET", path, headers=headers)
        return other


def eventually(attempt):
    deadline = time.monotonic() + 60
    while True:
        try:
            return attempt()
        except (OSError, AssertionError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def converse(client, meanwhile=lambda: None):
    """Opens a long poll, an event stream and a WebSocket, and then has each deliver something."""
    room = client.call("/rooms", {"name": "A"}, Origin=f"https://127.0.0.1:{client.port}")
    poll = client.begin(
        f"/rooms/{room['code']}?wait=25&sinceVersion=1", {"X-Access-Token": room["ownerToken"]}
    )
    session = (
        "Bearer " + client.call("/v1/session/start", {"auth_token": "a", "device_id": "d"})["session_token"]
    )
    client.call("/v1/rooms/create", {"conv_id": "c"}, Authorization=session)
    events = client.begin("/v1/sse?conv_id=c", {"Authorization": session}).getresponse()
    with connect(f"wss://127.0.0.1:{client.port}/v1/ws", ssl=client.context, proxy=None, max_size=None) as ws:

        def ask(t, **body):
            ws.send(json.dumps({"v": 1, "t": t, "body": body}))
            return json.loads(ws.recv(60))

        assert ask("session.start", auth_token="a", device_id="e")["t"] == "session.ready"
        meanwhile()
        # The first is shorter than any buffer, and the second is many records long.
        envelopes = [base64.b64encode(os.urandom(size)).decode() for size in (3, 700_000)]
        for seq, env in enumerate(envelopes, 1):
            assert ask("conv.send", conv_id="c", msg_id=str(seq), env=env)["body"]["seq"] == seq
            assert (
                json.loads(next(line for line in events if line.startswith(b"data:"))[5:])["body"]["env"]
                == env
            )
        assert ask("conv.subscribe", conv_id="c", from_seq=2)["body"]["env"] == envelopes[1]
    client.call(f"/rooms/{room['code']}/join", {"name": "B", "joinCode": room["joinCode"]})
    assert json.load(poll.getresponse())["status"] == "joined"


def port_of(server):
    return int(server.url.rsplit(":", 1)[1])


@pytest.mark.parametrize("io", ["auto", "epoll"])
def test_a_reload_changes_the_certificate_and_drops_no_connection(start, certify, io):
    old = certify()
    server = start(*TLS, f"io={io}")
    assert server.url.startswith("https://")

    def reload():
        new = certify("rsa:2048")
        new.maximum_version = ssl.TLSVersion.TLSv1_2
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: Client(port_of(server), new).call("/health"))
        with pytest.raises(ssl.SSLCertVerificationError):
            Client(port_of(server), old).call("/health")

    converse(Client(port_of(server), old), reload)


def test_a_bad_reload_keeps_the_old_certificate(start, certify, logged):
    context = certify()
    server = start(*TLS)
    chain = (server.home / "fullchain.pem").read_bytes()
    certify()
    (server.home / "fullchain.pem").write_bytes(chain)
    server.process.send_signal(signal.SIGHUP)
    logged("keeping the old certificate")
    assert Client(port_of(server), context).call("/health")["status"] == "ok"


@pytest.mark.parametrize(
    ("cert", "key", "cause"),
    [
        ("missing.pem", "privkey.pem", "cannot read missing.pem"),
        ("privkey.pem", "privkey.pem", "privkey.pem holds no certificate"),
        ("fullchain.pem", "fullchain.pem", "fullchain.pem holds no unencrypted private key"),
    ],
)
def test_config_check_names_a_bad_file(tmp_path, certify, cert, key, cause):
    certify()
    command = [os.environ["SWITCHBOARD"], "config", "check", f"--set=tls.cert={cert}", f"--set=tls.key={key}"]
    result = subprocess.run(command, cwd=tmp_path, env={}, capture_output=True, text=True, check=False)
    assert result.returncode == 1 and cause in result.stderr


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", b"HTTP/1.0 400"),
        (b"\x16\x03\x01\x00\x05\xff\x00\x00\x01\x00", b"\x15\x03"),
        (b"\x16\x03", b""),
    ],
    ids=["plain HTTP is told so", "nonsense gets an alert", "a slow handshake times out"],
)
def test_what_is_not_tls_ends_only_its_own_connection(start, certify, sent, answer):
    context = certify()
    server = start(*TLS, "net.header_timeout_secs=1")
    with socket.create_connection(("127.0.0.1", port_of(server)), 60) as raw:
        raw.sendall(sent)
        assert raw.makefile("rb").read()[: len(answer) or None] == answer
    assert Client(port_of(server), context).call("/health")["status"] == "ok"


def test_a_pem_file_may_have_a_byte_order_mark(start, certify, tmp_path):
    context = certify()
    for name, encoding in [("fullchain.pem", "utf-8-sig"), ("privkey.pem", "utf-16")]:
        (tmp_path / name).write_text((tmp_path / name).read_text(), encoding=encoding, newline="\r\n")
    assert Client(port_of(start(*TLS)), context).call("/health")["status"] == "ok"


def test_an_expired_certificate_never_replaces_a_good_one_and_is_warned_of(start, certify, tmp_path, logged):
    context = certify()
    server = start(*TLS)
    expire = "openssl x509 -in fullchain.pem -key privkey.pem -days -1 -out fullchain.pem"
    subprocess.run(expire.split(), cwd=tmp_path, check=True)
    server.process.send_signal(signal.SIGHUP)
    logged("has expired or is not yet valid; keeping the old certificate")
    assert Client(port_of(server), context).call("/health")["status"] == "ok"
    start(*TLS, "data_dir=other")
    logged("the certificate in tls.cert has expired")
