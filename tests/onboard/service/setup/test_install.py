"""Only ever under a root prefix or as a dry run. tests/rigs/rig_systemd.py installs for real, in a guest."""

import os
import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from fieldslap.cli import main
from onboard.service import robot_config
from onboard.service.robot_config import config_files, load_robot_config
from onboard.service.setup.install import Installer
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


def modes(folder):
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.rglob("*") if path.is_file()}


def test_a_new_config_and_an_earlier_releases_with_its_copies_are_not_for_everyone(tmp_path):
    root, folder = tmp_path / "card", (tmp_path / "card" / CONFIG).parent
    assert install(root) == 0 and modes(folder) == {"config.toml": 0o640}
    (folder / "calibration").mkdir()
    secret = ["config.toml", "config.toml~", ".config.toml.swp", "config.bak", "old.toml", "calibration/mirror.toml"]
    for path in [*(folder / name for name in (*secret, "site.fsmap", "config.toml.save")), tmp_path / "elsewhere"]:
        path.write_text('[camera]\nsource = "http://admin:secret@camera.invalid/"\n')
        path.chmod(0o600 if path.suffix == ".save" else 0o644)
    (folder / "link.toml").symlink_to(tmp_path / "elsewhere")
    assert install(root) == 0 and "secret" in (root / CONFIG).read_text()
    unchanged = {"site.fsmap": 0o644, "config.toml.save": 0o600, "link.toml": 0o644}
    assert modes(folder) == {Path(name).name: 0o640 for name in secret} | unchanged


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file to another group")
@pytest.mark.parametrize("group_is_made", ["by install", "at boot"])
def test_the_service_can_read_its_config(tmp_path, group_is_made):
    require(shutil.which("systemd-tmpfiles"), "needs systemd-tmpfiles, from the systemd package")
    (tmp_path / "etc").mkdir()
    if group_is_made == "by install":
        (tmp_path / "etc/passwd").touch()
    (second := (tmp_path / CONFIG).with_name("wheels.toml")).parent.mkdir()
    second.touch(0o644)
    assert install(tmp_path) == 0
    if group_is_made == "at boot":
        for program in (["systemd-sysusers"], ["systemd-tmpfiles", "--create"]):
            subprocess.run([*program, f"--root={tmp_path}"], capture_output=True, check=True)
    group_id = int(re.search(r"^fieldslap:x:(\d+)", (tmp_path / "etc/group").read_text(), re.MULTILINE)[1])
    for info in ((tmp_path / CONFIG).stat(), second.stat()):
        assert (info.st_uid, info.st_gid, stat.S_IMODE(info.st_mode)) == (0, group_id, 0o640)


def test_whoever_installs_it_with_sudo_joins_its_group(monkeypatch):
    monkeypatch.setenv("SUDO_USER", "pi")
    planned = [step.text for step in Installer(Path("/"), None).install()]  # no step is taken
    assert "run usermod -aG fieldslap -- pi" in planned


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
