"""STUN and TURN in the hands of aioice and of coturn's own test clients."""

import asyncio
import base64
import hmac
import re
import subprocess
import time

import aioice.turn
import pytest
from aioice.candidate import Candidate
from aioice.ice import Connection, TransportPolicy

SETTINGS = ("turn.enabled=true", "turn.secret=north")
TLS = ("tls.cert=fullchain.pem", "tls.key=privkey.pem")


@pytest.fixture(params=["udp", "tcp", "tls"])
def transport(request):
    return request.param


def port_of(server):
    return int(server.url.rpartition(":")[2])


def rest_login(expires_in):
    username = f"{int(time.time()) + expires_in}:test"
    return username, base64.b64encode(hmac.digest(b"north", username.encode(), "sha1")).decode()


def test_coturns_stun_client_learns_its_address(start):
    command = ["turnutils_stunclient", "-p", str(port_of(start(*SETTINGS))), "127.0.0.1"]
    assert "UDP reflexive addr: 127.0.0.1:" in subprocess.check_output(command, text=True, timeout=60)


@pytest.mark.parametrize("method", [[], ["-s"]], ids=["channels", "indications"])
def test_coturns_clients_reach_each_other(start, certify, transport, method):
    certify()
    server = start(*SETTINGS, *(TLS if transport == "tls" else ()))
    flags = {"udp": [], "tcp": ["-t"], "tls": ["-t", "-S"]}[transport]
    command = ["turnutils_uclient", "-y", *flags, *method, "-W", "north", "-u", "test", "-m", "4", "-n", "20"]
    command += ["-l", "1200", "-p", str(port_of(server)), "127.0.0.1"]
    output = subprocess.check_output(command, text=True, timeout=120)
    sent, received = map(int, re.findall(r"tot_send_msgs=(\d+), tot_recv_msgs=(\d+)", output)[-1])
    assert sent == received >= 80, output


def test_an_aioice_call_outlasts_its_credential_its_nonce_and_its_first_lifetime(start, certify, transport):
    context = certify()
    lifetimes = ("turn.nonce_ttl_secs=2", "turn.allocation_ttl_secs=12", "turn.max_allocation_ttl_secs=12")
    server = start(*SETTINGS, *lifetimes, *(TLS if transport == "tls" else ()))
    username, password = rest_login(8)

    async def call():
        peers = [
            Connection(
                ice_controlling=is_controlling,
                turn_server=("127.0.0.1", port_of(server)),
                turn_username=username,
                turn_password=password,
                turn_transport="udp" if transport == "udp" else "tcp",
                turn_ssl=context if transport == "tls" else False,
                transport_policy=TransportPolicy.RELAY,
            )
            for is_controlling in (True, False)
        ]
        await asyncio.gather(*(peer.gather_candidates() for peer in peers))
        for peer, other in zip(peers, reversed(peers), strict=True):
            peer.remote_username, peer.remote_password = other.local_username, other.local_password
            [relayed] = other.local_candidates
            await peer.add_remote_candidate(Candidate.from_sdp(relayed.to_sdp()))
            await peer.add_remote_candidate(None)
        await asyncio.gather(*(peer.connect() for peer in peers))
        for second in range(14):
            for peer, other in zip(peers, reversed(peers), strict=True):
                await peer.send(bytes([200 + second]) * 1201)
                assert await other.recv() == bytes([200 + second]) * 1201
            await asyncio.sleep(1)
        with pytest.raises(aioice.stun.TransactionFailed, match="401"):
            await aioice.turn.create_turn_endpoint(
                asyncio.DatagramProtocol, ("127.0.0.1", port_of(server)), username, password
            )
        await asyncio.gather(*(peer.close() for peer in peers))

    asyncio.run(asyncio.wait_for(call(), 60))
