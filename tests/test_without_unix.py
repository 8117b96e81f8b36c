"""The host's commands, really run, in a Python that is as like Windows' as tests/like_windows can make it."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import closing

import pytest

from fieldslap.cli import COMMANDS, ROBOT_COMMANDS
from onboard.saved_map.file import read_map
from onboard.sim.rig import MjpegServer
from tests.calibration.fits.ceiling_scene import Scene, jpeg, pixels_of, robot, write_video
from tests.hostlink.support import drive, started_link
from tests.onboard.service.harness import Service, robot_tables
from tests.onboard.service.test_saved_maps import map_bytes
from tests.simulated_runs import write_run_folder
from tests.support import FIELDSLAP, ROOT, fieldslap

RELEASED = ROOT / "tests/release/fixtures/v1"
# One process runs several commands, since starting it takes longer than most of them.
IN_TURN = """
import json, sys
from fieldslap.cli import main
for line in json.loads(sys.argv[1]):
    try:
        code = main(line.split())
    except SystemExit as exit:
        code = exit.code
    assert code == int(sys.argv[2]), line
"""


@pytest.fixture
def windows(tmp_path):
    """Options for a process. Its output has the code page that Windows gives a pipe."""
    paths = os.pathsep.join(map(str, (ROOT / "tests/like_windows", ROOT)))
    settings = {"PYTHONPATH": paths, "PYTHONWARNDEFAULTENCODING": "1", "PYTHONIOENCODING": "cp1252"}
    return {"env": os.environ | settings | {"XDG_CONFIG_HOME": str(tmp_path)}, "cwd": tmp_path, "encoding": "cp1252"}


@pytest.fixture
def run(windows):
    def in_turn(*lines, code=0, typed=""):
        command = [sys.executable, "-c", IN_TURN, json.dumps(lines), str(code)]
        done = subprocess.run(command, input=typed, capture_output=True, check=False, **windows)
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
        return done

    return in_turn


def test_every_command_has_its_help(run):
    assert run(*(f"{name} --help" for name in COMMANDS)).stdout.count("usage: fieldslap") == len(COMMANDS)


def test_the_robot_s_commands_say_that_they_need_linux(run):
    flags = {"install": "--dry-run --root card", "console": "--state state", "demo": "--out demo"}
    lines = run(*(f"{name} {flags.get(name, '--config robot.toml')}" for name in ROBOT_COMMANDS), code=1)
    lines = lines.stderr.splitlines()
    assert len(lines) == len(ROBOT_COMMANDS) and all("needs Linux" in line for line in lines)


def test_drives_are_replayed_refined_fused_exported_and_calibrated(run, tmp_path):
    write_run_folder(tmp_path / "run", duration_s=20)
    shutil.copytree(RELEASED, tmp_path / "v1")
    done = run(
        "replay run --out 温度",
        "refine run --out 温度",
        "replay v1/capture --out again",
        "fuse v1/capture --out fused",
        *["export v1/capture --out exported"] * 2,
        "calibrate wheels run --out wheels.toml",
        "locate v1/run/frames/00000.jpg --map v1/calibration/visual.toml --plot where.png",
        "bench --no-camera --sides 10",
    )
    assert "position RMSE" in done.stdout and "sites" in done.stdout
    assert json.loads((tmp_path / "温度/summary.json").read_text())["estimator"] == "refine"
    assert not list(tmp_path.rglob(".unfinished-*"))


def test_tiles_go_to_the_disk_and_come_back(windows):
    script = """
import pathlib
from onboard.field.tiles.shelf import TileShelf
shelf, data = TileShelf(pathlib.Path(), memory_bytes=0), bytes(range(251)) * 200
assert shelf.put(data).read() == data and shelf.bytes_written == len(data)
"""
    subprocess.run([sys.executable, "-c", script], check=True, **windows)


def test_surveys_are_mapped(run, tmp_path):
    rows = "".join(f"{11 + x * 1e-4},{48 + y * 1e-4},0.5,{x / 3 + y**2 / 9}\n" for x in range(5) for y in range(4))
    (tmp_path / "lake.csv").write_text("lon,lat,sigma,深さ\n" + rows, encoding="utf-8")
    lines = (f"{verb} lake.csv --value 深さ --out out" for verb in ("fuse", "regress --method simple-laplace", "map"))
    run("reproduce table-2 --quick --out out", *lines)
    assert (tmp_path / "out/field.csv").read_text(encoding="utf-8").startswith("x,y,深さ,深さ_sd")


def test_a_board_s_saved_lines_are_checked(run, tmp_path):
    (tmp_path / "board.log").write_text("".join(f"ms:{100 * n},v:0.1,omega:0,temp:{20 + n / 9}\n" for n in range(50)))
    assert "No check failed" in run("doctor --lines board.log").stdout


def test_a_marker_is_tracked_in_a_video_and_in_a_stream(run, tmp_path):
    scene, done = Scene(), threading.Event()
    pictures = [scene.render(robot(1 + step / 50, 1, 0)) for step in range(5)]
    write_video(tmp_path / "drive.mp4", pictures, 10)
    at = "--at {:.0f} {:.0f}".format(*pixels_of([[1, 1]])[0])

    def film():
        while not done.wait(0.1):
            camera.publish(jpeg(pictures[0]), time.monotonic())

    camera, thread = MjpegServer(), threading.Thread(target=film)
    thread.start()
    try:
        run(f"track drive.mp4 {at} --out saved.csv", f"track {camera.url} {at} --seconds 3 --out live.csv")
    finally:
        done.set()
        thread.join()
        camera.unplug()
    assert all((tmp_path / name).read_text().count("\n") > 1 for name in ("saved.csv", "live.csv"))


def test_a_paired_host_fetches_and_sends_a_map_and_sends_fixes(run, tmp_path):
    tables = robot_tables(tmp_path, link={"listen": "127.0.0.1:0", "pairing": "always"})
    (tmp_path / "sent.fsmap").write_bytes(map_bytes())
    with Service(tmp_path, tables) as service:
        address = service.wait_ready().endpoint
        code = fieldslap("pair", "add", "laptop", "--config", service.config).stdout
        run(f"pair join {address}", typed=code)
        run(f"send-map {address} sent.fsmap", *[f"fetch-map {address} --out site.fsmap"] * 2)
        run(f"send-fixes {address}", f"pair forget {address}", typed="0 0 0.1\r\n")
    assert read_map(tmp_path / "site.fsmap").channels == ["temp"]


def test_a_capture_is_made_resumed_and_watched(run, windows, tmp_path):
    with closing(started_link(tmp_path / "robot")) as link:
        for numbers in (range(20), range(20, 40)):
            drive(link, numbers)
            assert f"{numbers.stop} poses" in run(f"capture {link.endpoint} --seconds 1 --out day1").stdout
    with subprocess.Popen([*FIELDSLAP, "watch", "day1", "--port", "0"], stdout=subprocess.PIPE, **windows) as watch:
        try:
            url = watch.stdout.readline().split()[1].rstrip("/")
            with urllib.request.urlopen(f"{url}/api/status", timeout=60) as answer:
                assert json.load(answer)["robots"][0]["name"] == "day1"
        finally:
            watch.kill()
