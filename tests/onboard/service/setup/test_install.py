"""Only ever under a root prefix or as a dry run. tests/rigs/rig_systemd.py installs for real, in a guest."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fieldslap.cli import main
from onboard.service import robot_config
from onboard.service.robot_config import config_files, load_robot_config
from tests.support import ROOT, require

UNIT = "etc/systemd/system/fieldslap.service"
CONFIG = "etc/fieldslap/config.toml"


def install(root, *options):
    return main(["install", "--root", str(root), *options])


def files(root):
    return {str(path.relative_to(root)): path.lstat().st_mtime_ns for path in root.rglob("*") if not path.is_dir()}


def test_it_installs_a_unit_that_runs_this_python_and_a_second_run_changes_nothing(tmp_path):
    assert install(tmp_path) == 0
    before = files(tmp_path)
    assert {UNIT, CONFIG, "etc/udev/rules.d/70-fieldslap.rules", "etc/sysusers.d/fieldslap.conf"} < set(before)
    assert (tmp_path / "etc/systemd/system/multi-user.target.wants/fieldslap.service").readlink() == Path("/", UNIT)
    assert f"ExecStart={sys.executable} -m fieldslap run --config /{CONFIG}\n" in (tmp_path / UNIT).read_text()
    assert install(tmp_path) == 0 and files(tmp_path) == before


def test_the_packaged_config_is_valid_with_its_examples_switched_on_too(tmp_path):
    text = (ROOT / "systemd/config.toml").read_text()
    (tmp_path / "all.toml").write_text(re.sub(r"^# (?=\[\w+\]|\w+ = )", "", text, flags=re.MULTILINE))
    assert load_robot_config([ROOT / "systemd/config.toml"]).wheels is None
    config = load_robot_config([tmp_path / "all.toml"])
    assert config.wheels and config.mirror and config.console.port and config.serial.baud


def test_calibrations_are_laid_over_the_services_config_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(robot_config, "SYSTEM_CONFIG", ROOT / "systemd/config.toml")
    monkeypatch.setattr(robot_config, "SYSTEM_CALIBRATIONS", tmp_path)
    for name, spacing in {"1.toml": 0.3, "2.toml": 0.4, "3.toml.old": 0.5, "._4.toml": "junk"}.items():
        (tmp_path / name).write_text(f"[area]\nspacing = {spacing}\n")
    area = load_robot_config(config_files(None)).area
    assert (area.x, area.spacing) == (None, 0.4)
    assert config_files([tmp_path / "1.toml"]) == [tmp_path / "1.toml"]


def test_a_dry_run_changes_nothing(tmp_path, capsys):
    assert install(tmp_path, "--dry-run") == 0
    assert not list(tmp_path.iterdir()) and f"would write {tmp_path / UNIT}" in capsys.readouterr().out
    install(tmp_path)
    before = files(tmp_path)
    assert install(tmp_path, "--uninstall", "--dry-run") == 0 and files(tmp_path) == before


def test_uninstalling_removes_all_but_an_edited_config_and_the_maps(tmp_path):
    install(tmp_path)
    assert install(tmp_path, "--uninstall") == 0 and not files(tmp_path)
    install(tmp_path)
    (tmp_path / CONFIG).write_text("# mine\n")
    (tmp_path / "var/lib/fieldslap").mkdir(parents=True)
    (tmp_path / "var/lib/fieldslap/map").touch()
    for options in ((), ("--uninstall",), ("--uninstall",)):
        assert install(tmp_path, *options) == 0 and (tmp_path / CONFIG).read_text() == "# mine\n"
    assert set(files(tmp_path)) == {CONFIG, "var/lib/fieldslap/map"}


def test_the_sandbox_is_opened_for_a_venv_in_a_home_and_a_moved_state_folder(tmp_path):
    (tmp_path / CONFIG).parent.mkdir(parents=True)
    (tmp_path / CONFIG).write_text('[state]\ndir = "/mnt/stick/maps"\n')
    assert install(tmp_path, "--python", "/home/pi/my venv/bin/python") == 0
    unit = (tmp_path / UNIT).read_text()
    assert 'ExecStart="/home/pi/my venv/bin/python" -m' in unit and 'BindReadOnlyPaths="/home/pi/my venv"\n' in unit
    assert "ReadWritePaths=-/mnt/stick/maps\n" in unit


@pytest.mark.parametrize("folder", [r"/mnt/a\nUser=root", "/mnt/%h", "maps"])
def test_a_state_folder_that_a_unit_cannot_name_is_refused_before_anything_is_written(tmp_path, folder, capsys):
    (tmp_path / CONFIG).parent.mkdir(parents=True)
    (tmp_path / CONFIG).write_text(f'[state]\ndir = "{folder}"\n')
    assert install(tmp_path) == 2 and set(files(tmp_path)) == {CONFIG}
    assert capsys.readouterr().err.count("\n") == 1


def test_systemd_accepts_the_unit_and_scores_it_as_hardened(tmp_path):
    require(shutil.which("systemd-analyze"), "needs systemd-analyze, from the systemd package")
    install(tmp_path)
    for check in (["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=30"]):
        done = subprocess.run(["systemd-analyze", *check, tmp_path / UNIT], capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
