"""The checks of `rig_systemd`. They install and break things, so they refuse to run anywhere but in its guest."""

import contextlib
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import tomli_w

from onboard.service.console.text_map import RAMP, ROBOT
from onboard.service.console.unix_socket import ConsoleClient, socket_paths
from tests.onboard.service.harness import TABLES, CirclingBoard, pose_in, wait_for

CONFIG = Path("/etc/fieldslap/config.toml")
STATE = Path("/var/lib/fieldslap")
CACHE = Path("/var/cache/fieldslap")
BOARD = Path("/run/rig-board")
MAP_BEFORE_REBOOT = Path("/rig/map.txt")
COMPILE_S = 1200
MOST_RESTARTS = 2  # the freeze and the kill


def sh(*command, check=True, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert not (check and done.returncode), f"{command}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def show(name):
    return sh("systemctl", "show", "fieldslap", "--value", "-p", name)


def journal():
    """What the service has logged since it last started."""
    return sh("journalctl", "-o", "cat", f"_SYSTEMD_INVOCATION_ID={show('InvocationID')}")


def until(condition, what, timeout_s=180):
    return wait_for(lambda: condition() or time.sleep(1.0), what, timeout_s)


def wait_ready(other_than=None):
    def is_ready():
        assert int(show("NRestarts")) <= MOST_RESTARTS, "it keeps crashing"
        return (show("MainPID") != other_than and show("SubState") == "running") or time.sleep(3.0)

    until(is_ready, "READY", COMPILE_S)
    return (int(show("ActiveEnterTimestampMonotonic")) - int(show("ExecMainStartTimestampMonotonic"))) / 1e6


def console(*words):
    """Without starting a Python, which is slow in this guest."""
    with contextlib.closing(ConsoleClient(socket_paths(None))) as client:
        return "\n".join(client.ask(" ".join(words)))


def drawn_map():
    """The map's picture, with the robot taken out of it."""
    text = until(lambda: "temp mean" in (text := console("map")) and text, "a map")
    return text.partition(";")[0], [line for line in text.splitlines() if line.startswith("|")]


def assert_same_map(before):
    """Nearly the same, since each start takes one more sample where the robot stands."""
    (scale, rows), (scale_before, rows_before) = drawn_map(), before
    ends = (map(float, re.findall(r"\d+\.?\d*", text)) for text in (scale, scale_before))
    assert all(abs(now - then) < 0.1 for now, then in zip(*ends, strict=True)), (scale, scale_before)
    pairs = zip("".join(rows), "".join(rows_before), strict=True)
    assert all(ROBOT in (now, then) or abs(RAMP.find(now) - RAMP.find(then)) <= 1 for now, then in pairs)


def configure(state_dir=STATE):
    CONFIG.write_text(tomli_w.dumps({**TABLES, "serial": {"port": str(BOARD)}, "state": {"dir": str(state_dir)}}))


def plug_board():
    board = CirclingBoard(BOARD, period_s=0.06)
    shutil.chown(BOARD.resolve(), group="dialout")
    BOARD.resolve().chmod(0o660)
    return board


def drive(board, seconds):
    until(lambda: re.search(r"board +ok", console("status")), "the board")
    board.speed_m_s = 0.5
    time.sleep(seconds)
    board.speed_m_s = 0.0
    time.sleep(12)  # for the last samples to enter the map, and then a checkpoint


def first_boot():
    print(sh("systemctl", "--version").splitlines()[0], "and Python", sys.version.split()[0])
    sh("/opt/fieldslap/bin/fieldslap", "install")
    print(f"ok: installed, and ready with the packaged config and no board after {wait_ready():.0f} s (cold)")
    assert Path(f"/proc/{show('MainPID')}").owner() == "fieldslap"
    sh("systemd-analyze", "verify", "--recursive-errors=no", "/etc/systemd/system/fieldslap.service")
    exposure = float(re.search(r"exposure level.*: (\d+\.\d)", sh("systemd-analyze", "security", "fieldslap"))[1])
    assert exposure <= 3.0
    print(f"ok: it runs as its own user, and systemd-analyze security gives {exposure}")

    configure()
    edited, pid = CONFIG.read_text(), show("MainPID")
    sh("/usr/local/bin/fieldslap", "install")
    assert CONFIG.read_text() == edited
    print(f"ok: a second install kept the edited config; ready after {wait_ready(pid):.0f} s (warm)")
    board = plug_board()
    drive(board, 12)
    before, pose = drawn_map(), pose_in(sh("/usr/local/bin/fieldslap", "console", "pose"))
    assert list(STATE.glob("checkpoints/map-*.ckpt")) and "mapping" in show("StatusText")
    print(f"ok: it found a board plugged in later, and maps. Status: {show('StatusText')}")
    print(sh("/usr/local/bin/fieldslap", "doctor"))
    fetch = ["/usr/local/bin/fieldslap", "fetch-map", re.search(r"listening on (\S+)", journal())[1], "--out", "/tmp"]
    nobody = {"user": "nobody", "group": "nogroup", "env": {"HOME": "/tmp"}}
    assert not sh(*fetch, check=False, extra_groups=[], **nobody)
    assert "wrote" in sh(*fetch, extra_groups=["fieldslap"], **nobody)
    assert (CONFIG.group(), CONFIG.stat().st_mode & 0o777) == ("fieldslap", 0o640)
    print("ok: only its group can use the link or read the config")

    for number, name in ((signal.SIGSTOP, "frozen"), (signal.SIGKILL, "killed")):
        pid, began_s = show("MainPID"), time.monotonic()
        os.kill(int(pid), number)
        wait_ready(pid)
        took_s = time.monotonic() - began_s
        assert_same_map(before)
        assert math.dist(until(lambda: pose_in(console("pose")), "a pose")[:2], pose[:2]) < 0.02
        print(f"ok: {name}, it was back in {took_s:.0f} s with its map and pose")
    assert "Watchdog timeout" in sh("journalctl", "-u", "fieldslap")

    sh("systemctl", "stop", "fieldslap")
    assert (show("Result"), show("ExecMainStatus")) == ("success", "0")
    for path in sorted(CACHE.rglob("*.nbc"), key=os.path.getsize)[:2]:
        os.truncate(path, path.stat().st_size // 2)
    sh("systemctl", "start", "fieldslap")
    until(lambda: "kernel cache" in journal(), "the cache's warning")
    print("ok: it stopped cleanly, and rebuilt a damaged kernel cache")

    CONFIG.write_text(edited.replace("spacing", "spacng"))
    sh("systemctl", "restart", "fieldslap", check=False)
    time.sleep(5)
    assert (show("ActiveState"), show("ExecMainStatus"), show("NRestarts")) == ("failed", "2", "0")
    assert "did you mean spacing" in sh("journalctl", "-u", "fieldslap")
    print(f"ok: a bad config stopped it without a restart. Status: {show('StatusText')}")

    parked_rad = board.heading_rad
    disk_faults(board)
    board.heading_rad = parked_rad
    configure()
    sh("/usr/local/bin/fieldslap", "install")
    sh("systemctl", "restart", "fieldslap")
    assert_same_map(before)
    MAP_BEFORE_REBOOT.write_text("\n".join([before[0], *before[1]]))


def disk_faults(board):
    stick = Path("/srv/stick")
    stick.mkdir(parents=True)
    sh("mount", "-t", "tmpfs", "-o", "size=8m", "none", str(stick))
    configure(stick / "state")
    pid = show("MainPID")
    sh("/usr/local/bin/fieldslap", "install")
    wait_ready(pid)
    pid = show("MainPID")
    console("set", "pose", "0", "0", "0")
    board.heading_rad, board.speed_m_s = 0.0, 0.5
    with contextlib.suppress(OSError):
        (stick / "filler").write_bytes(bytes(9 << 20))
    until(lambda: "No space left" in show("StatusText"), "the full disk's warning")
    (stick / "filler").unlink()
    began_s = time.monotonic()
    until(lambda: "cannot save" not in show("StatusText") and list(stick.rglob("map-*.ckpt")), "saving to resume")
    assert show("MainPID") == pid
    print(f"ok: with its state on a full disk it warned, and saved {time.monotonic() - began_s:.1f} s after room came")
    board.speed_m_s = 0.0

    sh("systemctl", "stop", "fieldslap")
    sh("mount", "-o", "remount,ro", str(stick))
    sh("mount", "--bind", "-o", "ro", str(CACHE), str(CACHE))
    sh("systemctl", "start", "fieldslap")
    until(lambda: "resumed the map" in journal() and "kernel cache is copied" in journal(), "a read-only start")
    board.speed_m_s = 0.5
    until(lambda: "Read-only" in show("StatusText"), "the read-only disk's warning")
    board.speed_m_s = 0.0
    print("ok: with its state and its kernel cache read-only it started, resumed its map and warned")
    sh("systemctl", "stop", "fieldslap")
    sh("umount", str(CACHE))


def second_boot():
    print(f"ok: it started on boot, and was ready after {wait_ready():.0f} s")
    scale, *rows = MAP_BEFORE_REBOOT.read_text().splitlines()
    assert_same_map((scale, rows))
    deviation_m = until(lambda: pose_in(console("pose")), "a pose")[3]
    assert "rebooted" in journal() and deviation_m > 0.3
    print(f"ok: it kept its map, and widened the pose to {deviation_m} m")
    sh("/usr/local/bin/fieldslap", "install", "--uninstall")
    assert (show("LoadState"), show("MainPID")) == ("not-found", "0")
    assert CONFIG.exists() and list(STATE.glob("checkpoints/map-*.ckpt"))
    print("ok: uninstalling kept the maps and the edited config")


if __name__ == "__main__":
    if "User Mode Linux" not in Path("/proc/cpuinfo").read_text():
        sys.exit("this only runs inside the guest: use `make rigs RIGS=tests/rigs/rig_systemd.py`")
    rebooted = MAP_BEFORE_REBOOT.exists()
    (second_boot if rebooted else first_boot)()
    print(f"boot {1 + rebooted} passed")
