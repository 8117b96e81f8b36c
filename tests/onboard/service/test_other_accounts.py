"""Which of the robot's own accounts get in. Each is a real uid, and the service is one that the test starts."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from hostlink.dashboard.server import Dashboard
from hostlink.link.host.client import RobotClient
from hostlink.link.protocol import group_key
from hostlink.link.protocol.keys import RobotKeys
from hostlink.link.protocol.settings import Address
from tests.hostlink.link.support import Robot
from tests.onboard.service.harness import TABLES, Service, wait_for
from tests.support import ROOT

ACCOUNT, SERVICE_GROUP = 54321, 54322
# The account may be unable to read this Python or this checkout, so the imports come before it takes over.
AS_ACCOUNT = """
import encodings.ascii, encodings.idna, grp, http.client, os, pathlib, pwd, sys, time
from hostlink.link.host.fixes import FixSender
from hostlink.link.host.map_transfer import fetch_map, send_map
from hostlink.link.protocol import group_key, keys, settings
from onboard.service.console.unix_socket import ConsoleClient

folder, address, action, uid, *groups = sys.argv[1:]
group_key.SYSTEM_RUNTIME_DIR = pathlib.Path(folder, "run")
os.environ["XDG_CONFIG_HOME"] = os.path.join(folder, "home")
os.setgroups([int(group) for group in groups])
os.setgid(int(uid))
os.setuid(int(uid))
try:
    exec(action)
except (ValueError, RuntimeError) as error:
    print(error)
"""
SEND_FIX = "with FixSender(address, 60) as robot: robot.send(0, 0, 1)\nprint(*robot.counts)"
CONSOLE = "print(*ConsoleClient([group_key.SYSTEM_RUNTIME_DIR / 'console.sock']).ask('status'))"
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other accounts")


def as_account(folder, address, action, groups=()):
    words = [sys.executable, "-c", AS_ACCOUNT, *map(str, (folder, address, action, ACCOUNT, *groups))]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed():
    """A service with the folders, modes and group that the packaged unit asks systemd for, and a released [link]."""
    unit = dict(re.findall(r"^(\w+)=(.*)$", (ROOT / "systemd/fieldslap.service").read_text(), re.MULTILINE))
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders shut other accounts out
        (folder := Path(name)).chmod(0o755)
        for part, mode in (("run", unit["RuntimeDirectoryMode"]), ("state", unit["StateDirectoryMode"])):
            (folder / part).mkdir()
            os.chown(folder / part, -1, SERVICE_GROUP)
            (folder / part).chmod(int(mode, 8))
        program = (
            "-c",
            f"import os, runpy; os.setgid({SERVICE_GROUP}); runpy.run_module('fieldslap', None, '__main__')",
        )
        folders = {"RUNTIME_DIRECTORY": str(folder / "run"), "STATE_DIRECTORY": str(folder / "state")}
        with Service(folder, {**TABLES, "serial": {"port": "none"}}, program, **folders) as service:
            yield folder, service.wait_ready().endpoint


@needs_root
@pytest.mark.parametrize(
    "action",
    [SEND_FIX, "fetch_map(address)", "send_map(address, b'map')", CONSOLE],
    ids=["fix", "fetch-map", "send-map", "console"],
)
def test_another_account_is_refused_and_told_how_to_get_in(installed, action):
    assert re.search("use sudo, (or )?join the group fieldslap", as_account(*installed, action))


@needs_root
def test_an_account_in_the_group_gets_in(installed):
    assert as_account(*installed, SEND_FIX, [SERVICE_GROUP]) == "taken by the robot\n"
    assert "board" in as_account(*installed, CONSOLE, [SERVICE_GROUP])


@needs_root
def test_a_paired_account_gets_in_over_loopback(installed):
    folder, address = installed
    (folder / "home").mkdir()
    os.chown(folder / "home", ACCOUNT, ACCOUNT)
    code = RobotKeys(folder / "state").add_host("student")
    join = f"keys.save_pairing(settings.Address.parse(address), keys.Pairing.from_code({code!r}))\n"
    try:
        assert as_account(folder, address, join + SEND_FIX) == "taken by the robot\n"
    finally:
        shutil.rmtree(folder / "home")


@needs_root
def test_the_watch_page_is_only_for_the_account_that_runs_it(tmp_path, monkeypatch):
    get = "page = http.client.HTTPConnection(address); page.request('GET', '/'); print(page.getresponse().status)"
    with Dashboard([], Address("127.0.0.1", 0)) as page:
        threading.Thread(target=page.serve_forever, args=(0.05,), daemon=True).start()
        address = f"127.0.0.1:{page.server_address[1]}"
        monkeypatch.delenv("SUDO_UID", raising=False)
        refused = as_account(tmp_path, address, get)
        monkeypatch.setenv("SUDO_UID", str(ACCOUNT))
        allowed = as_account(tmp_path, address, get)
        page.shutdown()
    assert (refused, allowed) == ("403\n", "200\n")


@pytest.mark.parametrize("state", ["state", "file/on a disk that takes no key"])
def test_a_host_in_the_group_follows_the_service_through_restarts(state, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path / "run"))
    monkeypatch.setattr(group_key, "SYSTEM_RUNTIME_DIR", tmp_path / "run")
    with contextlib.closing(Robot(tmp_path / state).link) as link:
        address = link.endpoint
    shutil.rmtree(tmp_path / "run")  # as systemd does when the service stops
    with RobotClient(address) as client:
        for number in (10, 20):
            with Robot(tmp_path / state, number=number, listen=address) as robot:
                robot.drive(1)

                def has_the_pose(number=number):
                    assert "pair" not in client.problem, "a capture would stop at a refusal"
                    return client.state.pose and client.state.pose.x_m == number

                wait_for(has_the_pose, lambda: client.problem)
