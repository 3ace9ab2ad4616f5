"""The tutorial and the operator's examples, word for word, with the Debian package under a real systemd.

The machine is a container whose files are a throwaway layer over this one's, and whose only network is its own loopback.
"""

import os
import signal
import subprocess
import sys

import pytest

from cluster import ROOT, eventually
from manual import PAGES, blocks
from test_acme import PEBBLE_ENV, pebble_settings

BOOT = """
mount -t tmpfs layer layer && mkdir layer/{upper,work,root}
mount -t overlay root -o lowerdir=/,upperdir=layer/upper,workdir=layer/work layer/root
rm -rf layer/root/{etc/machine-id,usr/sbin/policy-rc.d,etc/apt/sources.list*}
exec systemd-nspawn --quiet --register=no --keep-unit --private-network --console=passive --directory layer/root "$@" \
  --boot systemd.unit=basic.target systemd.mask=timers.target systemd.show_status=no
"""
# An authority and a name that stand in for the internet's.
PREPARE = f"""
echo 127.0.0.1 call.example.com >> /etc/hosts
mkdir -p /etc/systemd/system/switchboard.service.d /backups
printf '%s\\n' '[Service]' Environment=SSL_CERT_FILE=/etc/pebble.pem \\
  Environment=SWITCHBOARD_TLS__ACME__DIRECTORY_URL=https://127.0.0.1:14000/dir > /etc/systemd/system/switchboard.service.d/test.conf
printf '%s\\n' '[Service]' Environment=SSL_CERT_FILE=/etc/root.pem |
  install -D -m 644 /dev/stdin /etc/systemd/system/switchboard-relay.service.d/test.conf
install -m 644 /stage/fullchain.pem /etc/pebble.pem
systemd-run --working-directory=/stage {" ".join(f"-E {name}={value}" for name, value in PEBBLE_ENV.items())} pebble -config=pebble.json
curl -sf --retry 60 --retry-delay 1 --retry-all-errors --cacert /etc/pebble.pem https://127.0.0.1:15000/roots/0 -o /etc/root.pem
"""
IS_SERVING = "curl -sf --retry 60 --retry-delay 1 --retry-all-errors https://call.example.com/readyz"

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="starting a container needs root")


@pytest.fixture
def machine(tmp_path, certify):
    """Gives a function that runs a script there, in the project's folder."""
    certify()
    (tmp_path / "pebble.json").write_text(pebble_settings(14000, 15000, 443, 30 * 86400))
    (tmp_path / "layer").mkdir()
    binds = [
        f"--bind-ro={ROOT}:/source",
        f"--bind-ro={tmp_path}:/stage",
        f"--bind-ro={os.environ['SWITCHBOARD']}:/built",
    ]
    env = {
        "PATH": "/usr/sbin:/usr/bin",
        "SWITCHBOARD": "/built",
        "CARGO_TARGET_DIR": "/var/tmp",
        "DPKG_DEB_COMPRESSOR_LEVEL": "1",
        "CURL_CA_BUNDLE": "/etc/root.pem",
    }
    with subprocess.Popen(
        ["unshare", "--mount", "bash", "-ec", BOOT, "boot", *binds], cwd=tmp_path
    ) as nspawn:

        def init():
            assert nspawn.poll() is None
            found = subprocess.run(
                ["pgrep", "-x", "systemd", "-P", str(nspawn.pid)], capture_output=True, check=False
            )
            return found.stdout.decode().strip()

        pid = eventually(init)

        def run(script, check=True):
            command = [
                "nsenter",
                "--all",
                "--target",
                pid,
                "bash",
                "-euxo",
                "pipefail",
                "-c",
                f"cd /source\n{script}",
            ]
            return (
                subprocess.run(
                    command, env=env, stdin=subprocess.DEVNULL, stdout=sys.stdout, check=check
                ).returncode
                == 0
            )

        try:
            eventually(lambda: run("systemctl is-active basic.target", check=False))
            run(PREPARE)
            yield run
            run("journalctl --no-pager -n 60 -u 'switchboard*'")
        finally:
            os.kill(int(pid), signal.SIGKILL)


def test_the_tutorial_and_then_every_task_of_an_operator(machine):
    tutorial = ROOT / "docs/tutorial.md"
    machine("\n".join(blocks(tutorial, "sh example=installed")))
    machine("curl -sf https://call.example.com/demo | grep '<title>'")
    machine("curl -sf https://call.example.com/v1/ice-servers | grep turns:call.example.com:443")
    machine("timeout 60 turnutils_stunclient -p 443 127.0.0.1 | grep reflexive")
    key = "curl -sf https://call.example.com/.well-known/wavry-id"
    machine(f"{key} > /var/tmp/key")
    for block in (
        block for page in PAGES if page != tutorial for block in blocks(page, "sh example=installed")
    ):
        machine(f"{block}\n{IS_SERVING}\n{key} | cmp - /var/tmp/key")
    machine(
        "until curl -sf 127.0.0.1:9100/metrics | grep relay_sessions_max; do ((SECONDS < 60)); sleep 1; done"
    )
    machine(f"systemctl kill --signal KILL switchboard\n{IS_SERVING}")
    machine("dpkg --purge switchboard\n[ -f /var/lib/switchboard/keys.json ]\n! pgrep -x switchboard")
