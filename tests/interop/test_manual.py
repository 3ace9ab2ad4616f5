"""The manual's examples run, and its links lead somewhere. A block's first line says which test runs it."""

import json
import os
import re
import subprocess
import urllib.request
from pathlib import Path

import pytest

from cluster import ROOT, free_ports
from manual import PAGES, blocks, fences
from test_tls import eventually

SHELL = ["bash", "-euo", "pipefail", "-c"]
PATH = f"{Path(os.environ['SWITCHBOARD']).parent}:{os.environ['PATH']}"
# test_installed.py, test_relay.py and manual.test.js have these.
ELSEWHERE = r"sh example=(installed|tunnel)|(js|html) example=\S+"
# `text` is output, a layout, or a command's synopsis.
HERE = r"sh|sh example=(first|cluster)|toml|yaml|json|text|mermaid"


def pages_with(kind):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, kind)], ids=lambda page: page.stem
    )


def test_every_block_is_of_a_kind_that_is_run():
    kinds = [(page.name, kind) for page in PAGES for kind, _ in fences(page)]
    assert kinds and [found for found in kinds if not re.fullmatch(f"{HERE}|{ELSEWHERE}", found[1])] == []


def test_every_link_within_the_project_leads_somewhere():
    def anchors(page):
        headings = re.findall("^#+ (.*)", page.read_text(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path, anchor)


@pages_with("sh")
def test_shell_examples_run(start, page):
    server = start("dev=true", "admin.token=admin")
    (server.home / "examples").symlink_to(ROOT / "examples")
    env = {"URL": server.url, "ADMIN_TOKEN": "admin", "TURN_SECRET": "secret", "PATH": PATH}
    subprocess.run([*SHELL, "\n".join(blocks(page, "sh"))], cwd=server.home, env=env, check=True)


@pages_with("toml")
def test_settings_are_valid(tmp_path, certify, page):
    certify()
    for block in blocks(page, "toml"):
        (tmp_path / "settings.toml").write_text(block.replace("/etc/switchboard/", ""))
        subprocess.run(
            [*SHELL, "switchboard config check --config settings.toml"],
            cwd=tmp_path,
            env={"PATH": PATH},
            check=True,
        )


@pages_with("json")
def test_replies_are_json(page):
    assert all("error" in json.loads(block) for block in blocks(page, "json"))


def test_prometheus_takes_the_settings_and_the_alert_rules(tmp_path):
    [block] = [block for page in PAGES for block in blocks(page, "yaml")]
    (tmp_path / "prometheus.yml").write_text(
        block.replace("/usr/share/doc/switchboard", str(ROOT / "deploy"))
    )
    assert "12 rules found" in subprocess.check_output(
        ["promtool", "check", "config", "prometheus.yml"], cwd=tmp_path, text=True
    )


def test_the_first_command_serves_the_demo(spawn):
    [block], [port] = blocks("README.md", "sh example=first"), free_ports(1)
    serve, test = (line.split("#")[0].strip() for line in block.splitlines())
    assert test in (ROOT / ".ci/run").read_text().splitlines()
    spawn(
        os.environ["SWITCHBOARD"],
        *serve.removeprefix("cargo run --release -- ").split(),
        f"--listen=127.0.0.1:{port}",
    )
    assert eventually(lambda: urllib.request.urlopen(f"http://127.0.0.1:{port}/demo")).status == 200


def test_the_clusters_commands_run(nats, start, tmp_path):
    [settings] = blocks("docs/cluster.md", "toml")
    (tmp_path / "switchboard.toml").write_text(re.sub('nats://[^"]*', nats.url, settings))
    move_in, *others = blocks("docs/cluster.md", "sh example=cluster")

    def run(block):
        subprocess.run([*SHELL, block], cwd=tmp_path, env={"PATH": PATH}, check=True)

    alone = start()
    key = alone.call("/.well-known/wavry-id")
    alone.process.terminate()
    alone.process.wait()
    run(move_in)
    start(f"cluster.nats_url={nats.url}", "cluster.user=switchboard", "cluster.password=change-this-password")
    run("\n".join(others))
    assert start("data_dir=monday").call("/.well-known/wavry-id") == key
