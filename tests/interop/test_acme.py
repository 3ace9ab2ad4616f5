"""Certificates from pebble, the test authority of Let's Encrypt, on loopback."""

import json
import signal
import socket
import ssl
import urllib.request

import pytest

from cluster import free_ports
from test_tls import eventually

DOMAINS = ("a.example.com", "b.example.com")
PEBBLE_ENV = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0"}


def pebble_settings(directory, management, checked, lifetime):
    """`checked` is the port at which it looks for the answer to a challenge."""
    settings = {
        "listenAddress": f"127.0.0.1:{directory}",
        "managementListenAddress": f"127.0.0.1:{management}",
        "certificate": "fullchain.pem",
        "privateKey": "privkey.pem",
        "tlsPort": checked,
        "certificateValidityPeriod": lifetime,
    }
    return json.dumps({"pebble": settings})


@pytest.fixture
def authority(spawn, certify, tmp_path):
    """Starts one. Gives the server's port and settings, and a context that trusts what it issues."""

    def authority(lifetime):
        (directory, management, dns, unused, port), context = free_ports(5), certify()
        off = [f"-{name}=" for name in ("http01", "https01", "tlsalpn01", "defaultIPv6")]
        spawn("pebble-challtestsrv", f"-dns01=127.0.0.1:{dns}", f"-management=127.0.0.1:{unused}", *off)
        eventually(lambda: socket.create_connection(("127.0.0.1", dns)).close())
        (tmp_path / "pebble.json").write_text(pebble_settings(directory, management, port, lifetime))
        spawn("/usr/bin/pebble", "-config=pebble.json", f"-dnsserver=127.0.0.1:{dns}", env=PEBBLE_ENV)
        root = eventually(
            lambda: urllib.request.urlopen(f"https://127.0.0.1:{management}/roots/0", context=context)
        )
        eventually(lambda: socket.create_connection(("127.0.0.1", directory)).close())
        settings = [
            f"tls.acme.directory_url=https://127.0.0.1:{directory}/dir",
            "tls.acme.contact=a@example.com",
        ]
        return (
            port,
            [*settings, f"tls.acme.domains={','.join(DOMAINS)}"],
            ssl.create_default_context(cadata=root.read().decode()),
        )

    return authority


def serial(port, context, domain=DOMAINS[0]):
    with context.wrap_socket(
        socket.create_connection(("127.0.0.1", port), 60), server_hostname=domain
    ) as tls:
        return tls.getpeercert()["serialNumber"]


def test_a_certificate_is_got_on_the_one_port_and_is_kept_for_the_next_start(start, authority, logged):
    port, settings, context = authority(lifetime=86400)
    server = start(*settings, f"listen=127.0.0.1:{port}", SSL_CERT_FILE="fullchain.pem")
    logged("a new certificate is in use")
    first = serial(port, context)
    assert serial(port, context, DOMAINS[1]) == first
    assert (server.home / "data/acme.json").stat().st_mode & 0o777 == 0o600
    server.process.terminate()
    assert server.process.wait() == 0
    # This one does not trust the authority, so it could not get another.
    start(*settings, f"listen=127.0.0.1:{port}")
    assert serial(port, context) == first


def test_a_certificate_is_renewed_in_the_background(start, authority):
    port, settings, context = authority(lifetime=18)
    start(*settings, f"listen=127.0.0.1:{port}", SSL_CERT_FILE="fullchain.pem")
    first = eventually(lambda: serial(port, context))

    def is_renewed():
        assert serial(port, context) != first

    eventually(is_renewed)


def test_a_failure_is_logged_with_its_cause_and_a_signal_tries_again(start, authority, logged):
    _, settings, _ = authority(lifetime=86400)
    start(*settings, "data_dir=untrusting")
    logged("invalid peer certificate")
    server = start(*settings, SSL_CERT_FILE="fullchain.pem")
    logged("Each domain must lead to this server")
    server.process.send_signal(signal.SIGHUP)
    logged("trying again in 240 s")
