"""The installed service under real systemd, in User-Mode Linux. Needs root, debootstrap and an x86-64 Debian host.

It follows docs/robot.md in a fresh Debian, then boots it twice. `systemd_guest.py` holds the checks.
"""

import os
import shutil
import subprocess
import sys

import pytest

from tests.rigs.workshop import bench, build_wheel, copy_sources, need_debian, once, run, unpack_package
from tests.support import require

PYTHONS = {"bookworm": "3.11", "trixie": "3.13"}
PACKAGES = "systemd,systemd-sysv,udev,dbus,python3,python3-venv,python3-numpy"
BOOT_LIMIT_S = 2400
GUEST_UNIT = """\
[Unit]
Wants=dbus.service
After=dbus.service

[Service]
WorkingDirectory=/rig
ExecStartPre=mount -t hostfs none /out
ExecStart=sh -c '/opt/fieldslap/bin/python -u -m tests.rigs.systemd_guest >>/out/checks.txt 2>&1'
ExecStopPost=sh -c 'journalctl -b -u fieldslap >>/out/journal.txt; sync; systemctl poweroff -ff'
"""


def base_system(folder, suite):
    debootstrap = ["unshare", "-mpf", "--mount-proc", "debootstrap", "--variant=minbase", f"--include={PACKAGES}"]
    return once(folder / "base", lambda base: run(*debootstrap, suite, base))


def make_image(folder, suite):
    root, sources = folder / "root", copy_sources(folder / "sources")
    shutil.rmtree(root, ignore_errors=True)
    run("cp", "-a", base_system(folder, suite), root)

    def inside(*command):
        environment = {"PATH": "/usr/sbin:/usr/bin", "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/wheels"}
        return run("unshare", "-n", "chroot", root, *command, env=environment)

    numpy = "numpy==" + inside("python3", "-c", "import numpy; print(numpy.__version__)").strip()
    target = ["--python-version", PYTHONS[suite], "--only-binary=:all:"]
    run(sys.executable, "-m", "pip", "download", *target, "--dest", root / "wheels", build_wheel(sources), numpy)
    inside("python3", "-m", "venv", "--system-site-packages", "/opt/fieldslap")
    inside("/opt/fieldslap/bin/pip", "install", "fieldslap", numpy)
    shutil.rmtree(root / "wheels")
    shutil.copytree(sources / "tests", root / "rig/tests")
    (root / "out").mkdir()
    (root / "etc/systemd/system/rig.service").write_text(GUEST_UNIT)
    (root / "etc/systemd/system/multi-user.target.wants/rig.service").symlink_to("../rig.service")
    image = folder / "root.img"
    image.unlink(missing_ok=True)
    run("mke2fs", "-q", "-t", "ext4", "-d", root, image, "3G")
    shutil.rmtree(root)
    return image


def boot(kernel, image, out):
    options = ["mem=1G", f"uml_dir={out}", f"ubd0={image}", "root=/dev/ubda", "rw", f"hostfs={out}"]
    options += ["init=/lib/systemd/systemd", "systemd.unit=multi-user.target", "con=null", "con0=null,fd:1"]
    jail = ["timeout", "-k", "3", str(BOOT_LIMIT_S), "unshare", "-npf", "--kill-child", "setsid", "-w"]
    done = subprocess.run([*jail, kernel, *options], stdin=subprocess.DEVNULL, capture_output=True, check=False)
    (out / "console.txt").write_bytes(done.stdout + done.stderr)


@pytest.mark.timeout(3 * BOOT_LIMIT_S)
@pytest.mark.parametrize("suite", PYTHONS)
def test_the_installed_service_survives_faults_and_a_reboot(suite):
    need_debian("debootstrap", "unshare", "mke2fs")
    require(os.geteuid() == 0, "this rig needs root, for debootstrap")
    kernel = unpack_package("user-mode-linux") / "usr/bin/linux.uml"
    folder = bench(f"systemd-{suite}")
    image, out = make_image(folder, suite), folder / "out"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    checks = out / "checks.txt"
    checks.touch()
    try:
        for number in (1, 2):
            boot(kernel, image, out)
            assert f"boot {number} passed" in checks.read_text(), f"the journal and the kernel's console are in {out}"
    finally:
        image.unlink()
        print(checks.read_text(), end="")
