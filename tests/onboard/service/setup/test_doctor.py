"""Each check against a folder laid out as a Pi's file system is, with scripts for its tools."""

import contextlib
import io
import os
import shutil
import tomllib
from collections import namedtuple

import numpy as np
import pytest
import tomli_w
from PIL import Image

from fieldslap.cli import main
from onboard.config import Config
from onboard.devices.settings import CameraSettings
from onboard.service.setup.checks import devices, system
from onboard.service.setup.checks.results import Machine, Verdict
from onboard.vision.settings import MirrorSettings
from tests.onboard.devices.receiver import Receiver
from tests.onboard.devices.support import repeating
from tests.onboard.pty_port import PtyPort
from tests.onboard.service.harness import CirclingBoard, robot_tables


def machine_with(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"#!/bin/sh\n{text}\n" if "bin/" in name else text)
        (root / name).chmod(0o755)
    return Machine(root)


def assert_result(result, verdict, words):
    assert result.verdict == verdict and words in f"{result.detail} {result.fix}", result
    assert bool(result.fix) == (verdict in (Verdict.FAILURE, Verdict.WARNING))


@pytest.mark.parametrize(
    ("files", "verdict", "words"),
    [
        ({"proc/cmdline": "console=serial0,115200 console=tty1 rootwait"}, Verdict.FAILURE, "raspi-config"),
        ({"sys/class/tty/console/active": "ttyS0 tty1\n"}, Verdict.FAILURE, "raspi-config"),
        ({"usr/bin/systemctl": "echo active"}, Verdict.FAILURE, "mask --now serial-getty@ttyS0.service"),
        ({"proc/cmdline": "console=tty1", "usr/bin/systemctl": "echo inactive"}, Verdict.OK, "none on"),
    ],
)
def test_login_console(tmp_path, files, verdict, words):
    machine = machine_with(tmp_path, {"dev/ttyS0": "", **files})
    (tmp_path / "dev/serial0").symlink_to("ttyS0")
    assert_result(system.login_console(machine, ["/dev/serial0"]), verdict, words)


@pytest.mark.parametrize(
    ("files", "verdict", "words"),
    [
        ({}, Verdict.SKIPPED, "no Raspberry Pi"),
        ({"usr/bin/vcgencmd": "echo throttled=0x0"}, Verdict.OK, "no under-voltage"),
        ({"usr/bin/vcgencmd": "echo throttled=0x50005"}, Verdict.FAILURE, "under-voltage now"),
        ({"usr/bin/vcgencmd": "echo throttled=0x80008"}, Verdict.FAILURE, "heat sink"),
        ({"sys/devices/platform/soc/soc:firmware/get_throttled": "50000\n"}, Verdict.WARNING, "voltage since boot"),
    ],
)
def test_throttling(tmp_path, files, verdict, words):
    assert_result(system.throttling(machine_with(tmp_path, files)), verdict, words)


@pytest.mark.parametrize(
    ("state", "verdict", "words"), [("on", Verdict.WARNING, "powersave=2"), ("off", Verdict.OK, "wlan0")]
)
def test_wifi_power_save(tmp_path, state, verdict, words):
    files = {"sys/class/net/wlan0/wireless": "", "usr/sbin/iw": f"echo Power save: {state}"}
    assert_result(system.wifi_power_save(machine_with(tmp_path, files)), verdict, words)


@pytest.mark.parametrize(("free_kb", "verdict"), [(90_000, Verdict.FAILURE), (300_000, Verdict.OK)])
def test_memory(tmp_path, free_kb, verdict):
    machine = machine_with(tmp_path, {"proc/meminfo": f"MemTotal:  437000 kB\nMemAvailable:  {free_kb} kB\n"})
    assert_result(system.memory(machine, running=False), verdict, "of 447 MB")


@pytest.mark.parametrize(("free", "verdict"), [(1e6, Verdict.FAILURE), (5e8, Verdict.WARNING), (5e9, Verdict.OK)])
def test_disk(tmp_path, monkeypatch, free, verdict):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(free))
    assert_result(system.disk(Machine(tmp_path), tmp_path / "not/made/yet", as_service=False), verdict, "GB free")


@pytest.mark.parametrize(
    ("group", "mode", "verdict"),
    [("dialout", 0o660, Verdict.OK), ("dialout", 0o620, Verdict.FAILURE), ("plugdev", 0o660, Verdict.FAILURE)],
)
def test_permissions_are_judged_for_the_service_not_for_whoever_asks(tmp_path, group, mode, verdict):
    machine = machine_with(tmp_path, {"dev/ttyACM0": "", "etc/group": f"{group}:x:{os.getegid()}:\n"})
    (tmp_path / "dev/ttyACM0").chmod(mode)
    assert_result(system.permissions(machine, devices.device_files(machine, Config()), True), verdict, "ttyACM0")


def test_numpy_2_over_bookworms_fails_only_for_picamera2(tmp_path, monkeypatch):
    metadata = {"usr/lib/python3/dist-packages/numpy-1.24.2.egg-info/PKG-INFO": "Name: numpy\nVersion: 1.24.2\n"}
    machine = machine_with(tmp_path, metadata)
    monkeypatch.setattr(system.importlib.metadata, "version", lambda _: "2.2.0")
    assert_result(system.numpy_clash(machine, wants_picamera2=True), Verdict.FAILURE, "numpy==1.24.2")
    assert_result(system.numpy_clash(machine, wants_picamera2=False), Verdict.OK, "only matters for picamera2")


@pytest.mark.parametrize(
    ("mirror", "contrast", "verdict", "words"),
    [
        (MirrorSettings((160, 120), (30, 110)), 255, Verdict.OK, "320 x 240"),
        (MirrorSettings((320, 240), (60, 220), (640, 480)), 255, Verdict.OK, "320 x 240"),
        (MirrorSettings((320, 240), (60, 220)), 255, Verdict.FAILURE, "leaves the 320 x 240 frame"),
        (MirrorSettings((160, 120), (30, 110)), 0, Verdict.FAILURE, "Uncover the lens"),
        (None, 255, Verdict.WARNING, "calibrate mirror"),
    ],
)
def test_mirror(mirror, contrast, verdict, words):
    frame = io.BytesIO()
    Image.fromarray(np.tile(np.linspace(0, contrast, 320).astype(np.uint8), (240, 1))).convert("RGB").save(
        frame, "JPEG"
    )
    config = Config(camera=CameraSettings(source="picamera2"), mirror=mirror)
    assert_result(devices.mirror(config, frame.getvalue()), verdict, words)


def test_the_command_hears_a_real_board_and_names_the_fix_when_it_is_gone(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(system, "_import_fault", lambda _: "")  # seconds of importing, which the run test covers
    (tmp_path / "robot.toml").write_text(tomli_w.dumps(robot_tables(tmp_path)))
    command = ["doctor", "--config", str(tmp_path / "robot.toml")]
    with contextlib.closing(CirclingBoard(tmp_path / "board")):
        main(command)
    assert "ok   board port     reading" in capsys.readouterr().out
    assert main(command) == 1
    report = capsys.readouterr().out
    assert "FAIL board port" in report and "fix: Plug the board in" in report and "ok   map size" in report
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    ("model", "uart", "fails"),
    [("5 Model B", "ttyAMA10", True), ("5 Model B", "ttyAMA0", False), ("4 Model B", "ttyS0", False)],
)
def test_serial0_fails_where_it_is_the_debug_connector(tmp_path, model, uart, fails):
    machine = machine_with(tmp_path, {f"dev/{uart}": "", "proc/device-tree/model": f"Raspberry Pi {model}"})
    (tmp_path / "dev/serial0").symlink_to(uart)
    result = devices.header_pins(machine, ["/dev/serial0"])
    if result:
        assert_result(result, Verdict.FAILURE, "/dev/ttyAMA0")
    assert bool(result) == fails and devices.header_pins(machine, [f"/dev/{uart}"]) is None


def suggested(report):
    return tomllib.loads(report[report.index("# Suggested") :])


def test_it_listens_to_a_board_and_a_receiver_and_suggests_the_labels(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(system, "_import_fault", lambda _: "")
    port, receiver = PtyPort(tmp_path / "board"), Receiver(tmp_path / "gps")
    tables = robot_tables(tmp_path, gps={"source": str(receiver.port.path)})
    tables["serial"]["pose_rate"] = 20
    (tmp_path / "robot.toml").write_text(tomli_w.dumps(tables))
    with receiver.running(), repeating(lambda: port.write(b"pwmL=90 pwmR=80 Heading=271.5 Gas: 412 ppm\n"), 0.05):
        main(["doctor", "--config", str(tmp_path / "robot.toml")])
    assert port.read() == b""
    port.unplug()
    report = capsys.readouterr().out
    assert "WARN board lines    Heading looks like degrees" in report and "ok   gps            reading fixes" in report
    assert "Gas (ppm)" in report and "a channel of the map" in report
    assert suggested(report)["labels"] == {"pwm_left": "pwmL", "pwm_right": "pwmR", "compass": "Heading (deg)"}


def test_its_config_for_a_file_of_lines_mends_them(tmp_path, capsys):
    lines = (f"millis:{60 * n},encL:{7 * n},encR:{9 * n},gz:{n % 30}\ngas:4\n" for n in range(50))
    (tmp_path / "lines.txt").write_text("".join(lines) + "\x1b[2J\n" * 10)
    command = ["doctor", "--lines", str(tmp_path / "lines.txt")]
    assert main(command) == 0
    report = capsys.readouterr().out
    assert "100 lines used, 10 skipped as junk lines" in report and "nothing reports motion" in report
    assert "\x1b" not in report
    (tmp_path / "more.toml").write_text(tomli_w.dumps(suggested(report)))
    assert main([*command, "--config", str(tmp_path / "more.toml")]) == 0
    report = capsys.readouterr().out
    assert "left: the left wheel's ticks" in report and "motion" not in report and "No change" in report
    (tmp_path / "lines.txt").write_text("1200,0.2,0\n")
    assert main(command) == 1 and "[serial] columns" in capsys.readouterr().out


def test_the_kept_maps_are_named_and_warned_of_before_they_fill_the_disk(tmp_path, capsys):
    (folder := tmp_path / "state/checkpoints/kept").mkdir(parents=True)
    with (folder / "0001-reset.ckpt").open("wb") as file:
        file.truncate(2_000_000_000)  # sparse, so it takes no room
    (tmp_path / "robot.toml").write_text(f'[serial]\nport = "none"\n[state]\ndir = "{tmp_path / "state"}"\n')
    main(["doctor", "--config", str(tmp_path / "robot.toml")])
    assert f"WARN kept maps      {folder} holds 2000.0 MB of old maps in 1 file" in capsys.readouterr().out
