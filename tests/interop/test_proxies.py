"""The server behind nginx, Caddy and HAProxy."""

import http.client
import json

import pytest

from cluster import ROOT, free_ports
from test_tls import TLS, Client, converse, eventually, port_of

PROXIED = ("gateway.auth=open", "net.trusted_proxies=127.0.0.1")


def ticket(client):
    token = client.call("/v1/session/start", {"auth_token": "a", "device_id": "d"})["session_token"]
    return client.call("/v1/session/ticket", {"": ""}, Authorization=f"Bearer {token}")["ticket"]


def test_the_nginx_example(start, spawn, certify, tmp_path):
    context, server, [port] = certify(), start(*PROXIED), free_ports(1)
    site = (ROOT / "deploy/nginx.conf").read_text().replace(":8787", f":{port_of(server)}")
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}").replace("/etc/switchboard", str(tmp_path))
    folders = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; error_log errors; events {{}} http {{ {folders}\n{site} }}"
    )
    spawn("nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "errors")
    eventually(lambda: Client(port, context).call("/health"))
    converse(client := Client(port, context))

    secret = ticket(client)
    server.process.kill()
    server.process.wait()
    stream = client.begin(f"/v1/sse?presence=1&ticket={secret}", {}).getresponse()
    assert (stream.status, stream.getheader("Content-Type")) == (200, "text/event-stream")
    assert stream.read() == b"retry: 1000\n\n"
    for path in (f"/y-webrtc?token={secret}", f"/peerjs?token={secret}", "/health"):
        assert client.begin(path, {}).getresponse().status == 502
    errors = (tmp_path / "errors").read_text()
    assert "/health" in errors and secret not in errors


def test_a_quiet_stream_opens_at_once_behind_caddy_with_compression(start, spawn, certify, tmp_path):
    context, server, [port] = certify(), start(*PROXIED, "gateway.sse_keepalive_secs=3600"), free_ports(1)
    (tmp_path / "Caddyfile").write_text(f"""{{
        admin off
        auto_https off
        default_sni 127.0.0.1
    }}
    https://127.0.0.1:{port} {{
        bind 127.0.0.1
        tls fullchain.pem privkey.pem
        encode gzip
        reverse_proxy 127.0.0.1:{port_of(server)}
    }}
    """)
    spawn("/usr/bin/caddy", "run", env={"HOME": str(tmp_path)})
    eventually(lambda: Client(port, context).call("/health"))
    client = Client(port, context)
    path = f"/v1/sse?presence=1&ticket={ticket(client)}"
    assert client.begin(path, {"Accept-Encoding": "gzip"}).getresponse().status == 200
    converse(client)


@pytest.mark.parametrize("version", ["send-proxy", "send-proxy-v2"])
def test_haproxy_in_tcp_mode_says_who_each_client_is(start, spawn, certify, tmp_path, version):
    context, [port] = certify(), free_ports(1)
    server = start(*TLS, *PROXIED, "net.proxy_protocol=true", "signaling.creates_per_min=1")
    (tmp_path / "haproxy.cfg").write_text(
        f"""listen switchboard
        mode tcp
        timeout connect 60s
        timeout client 60s
        timeout server 60s
        bind 127.0.0.1:{port}
        server one 127.0.0.1:{port_of(server)} {version} check
    """.strip()
        + "\n"
    )
    spawn("haproxy", "-db", "-f", "haproxy.cfg")
    eventually(lambda: Client(port, context).call("/health"))
    converse(Client(port, context))

    def create(source, claimed):
        client = http.client.HTTPSConnection("127.0.0.1", port, context=context, source_address=(source, 0))
        client.request("POST", "/rooms", json.dumps({"name": "A"}), {"X-Forwarded-For": claimed})
        return client.getresponse().status

    attempts = [("127.0.0.2", "192.0.2.1"), ("127.0.0.2", "192.0.2.2"), ("127.0.0.3", "192.0.2.2")]
    assert [create(*attempt) for attempt in attempts] == [201, 429, 201]
