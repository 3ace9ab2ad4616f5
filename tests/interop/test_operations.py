"""The OpenAPI document, the metrics and the Debian package, each in the hands of the usual tool."""

import contextlib
import os
import re
import subprocess
import urllib.request
from pathlib import Path

import pytest
from openapi_spec_validator import OpenAPIV31SpecValidator
from prometheus_client.parser import text_string_to_metric_families

from test_leases import register

DEPLOY = Path(__file__).parents[2] / "deploy"


def test_the_document_is_openapi_3_1(start):
    OpenAPIV31SpecValidator(start().call("/openapi.json")).validate()


def test_a_generated_client_has_every_operation(start):
    server = start("dev=true")
    paths = server.call("/openapi.json")["paths"].values()
    ids = [
        operation["operationId"] for path in paths for name, operation in path.items() if name != "parameters"
    ]
    assert len(set(ids)) == len(ids)
    (server.home / "settings.yml").write_text("post_hooks: []")
    command = f"openapi-python-client generate --url {server.url}/openapi.json --meta none --output-path client --config settings.yml"
    subprocess.run(command.split(), cwd=server.home, check=True)
    assert len(list(server.home.glob("client/api/*/[!_]*.py"))) == len(ids)


def credentials(server, tag):
    """Headers that get past the first check of a protocol's routes."""
    match tag:
        case "Signaling":
            return [f"X-Access-Token: {server.call('/rooms', {'name': 'A'})['ownerToken']}"]
        case "Leases":
            offer = {"endpoints": [{"ip": "203.0.113.42", "port": 4000}], "capacity": {"max_sessions": 10}}
            register(server, "/v1/relays/register", "relay_id", offer)
            token = register(server, "/v1/auth/register", "wavry_id", {"display_name": "a"})[1][
                "session_token"
            ]
        case "Gateway":
            token = server.call("/v1/session/start", {"auth_token": "a", "device_id": "d"})["session_token"]
        case "Parley":
            return [f"X-Agent-Pubkey: {'ab' * 32}"]
        case _:
            token = "admin"
    return [f"Authorization: Bearer {token}"]


@pytest.mark.parametrize(
    "tag", ["Server", "Signaling", "Leases", "Mailbox", "Gateway", "Parley", "TURN", "admin"]
)
def test_schemathesis_finds_no_5xx_and_no_undocumented_reply(start, tag):
    server = start("dev=true", "admin.token=admin", "rate_limits.enabled=false", "net.max_wait_secs=1")
    routes = "--include-path-regex=^/v1/admin/" if tag == "admin" else f"--include-tag={tag}"
    command = ["schemathesis", "run", f"{server.url}/openapi.json", routes, "--seed=1"]
    command += ["--checks=not_a_server_error,response_schema_conformance,content_type_conformance"]
    command += [f"--max-examples={os.environ.get('SCHEMATHESIS_EXAMPLES', '10')}", "--warnings=off"]
    command += [f"--phases={os.environ.get('SCHEMATHESIS_PHASES', 'fuzzing')}", "--suppress-health-check=all"]
    # A stream never ends, and the others would use the credentials up.
    command += ["--exclude-path-regex=/(sse|logout|refresh)$"]
    command += [f"--header={header}" for header in credentials(server, tag)]
    subprocess.run(
        command, cwd=server.home, env={"PATH": os.environ["PATH"], "PYTHONHASHSEED": "0"}, check=True
    )


def test_prometheus_reads_the_metrics(start):
    server = start("admin.token=admin", "turn.enabled=true")
    server.call("/rooms", {"name": "A"})
    scrape = urllib.request.Request(f"{server.url}/metrics", headers={"Authorization": "Bearer admin"})
    families = {
        family.name: family
        for family in text_string_to_metric_families(urllib.request.urlopen(scrape).read().decode())
    }
    assert {family.type for family in families.values()} == {"counter", "gauge", "histogram"}
    [sample] = families["switchboard_http_requests"].samples
    assert (sample.labels, sample.value) == ({"route": "POST /rooms", "status": "201"}, 1)
    manual = (DEPLOY.parent / "docs/operations.md").read_text()
    names = (name.removeprefix("switchboard_") for name in families)
    assert [name for name in names if f"`{name}`" not in manual and f"`{name}_total`" not in manual] == []


def test_the_alert_rules_use_only_metrics_that_the_manual_lists():
    names = set(re.findall(r"switchboard_(\w+)", (DEPLOY / "alerts.yml").read_text()))
    manual = (DEPLOY.parent / "docs/operations.md").read_text()
    assert names and [name for name in names if f"`{name}`" not in manual] == []


def test_the_debian_package_holds_a_server_and_a_relay_that_take_their_settings(tmp_path):
    package = subprocess.check_output(
        [DEPLOY / "build-deb", os.environ["SWITCHBOARD"], tmp_path], text=True
    ).strip()
    subprocess.run(["lintian", "--fail-on=error,warning", package], check=True)
    subprocess.run(["dpkg-deb", "--extract", package, tmp_path], check=True)

    @contextlib.contextmanager
    def service(name, *flags):
        """Runs a unit's command, and gives the URL that it prints."""
        unit = (tmp_path / f"lib/systemd/system/{name}.service").read_text()
        words = re.search("^ExecStart=([^$\n]*)", unit, re.MULTILINE)[1].split()
        command = [f"{tmp_path}{word}" if word.startswith("/") else word for word in words]
        with subprocess.Popen(
            [*command, *flags, "--cores=1"], env={}, stdout=subprocess.PIPE, text=True
        ) as run:
            try:
                yield run.stdout.readline().split()[-1]
            finally:
                run.terminate()
        assert run.returncode == 0

    with service("switchboard", "--listen=127.0.0.1:0") as url:
        assert urllib.request.urlopen(f"{url}/readyz").status == 200
        flags = re.search('RELAY_FLAGS="(.*)"', (tmp_path / "etc/switchboard/relay.env").read_text())[1]
        flags = flags.replace("https://example.com", url).replace("0.0.0.0:4000", "127.0.0.1:0")
        with service("switchboard-relay", *flags.split()) as relay:
            assert relay.startswith("udp://127.0.0.1:")
