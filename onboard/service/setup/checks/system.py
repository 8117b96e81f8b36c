"""Checks of the computer: users, the UART, Python's packages, disk, memory, power and Wi-Fi."""

import importlib.metadata
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from onboard.runtime.service_settings import SERVICE_USER
from onboard.service.checkpoints.kept import KeptUsage
from onboard.service.setup.checks.results import CheckResult, Machine, failure, ok, skipped, warning

LEAST_FREE_BYTES = 50e6
COMFORTABLE_FREE_BYTES = 1e9
BASE_MEMORY_BYTES = 250e6  # Python, numpy and numba, before any map
DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"
UNDER_VOLTAGE, THROTTLED = 0x1, 0xE  # get_throttled's low bits say "now"; the same bits from 16 up say "since boot"


def service(machine: Machine) -> CheckResult:
    shown = machine.ask("systemctl", "show", "fieldslap", "-p", "LoadState,ActiveState,StatusText,UnitFileState")
    facts = dict(line.partition("=")[::2] for line in shown.splitlines())
    if not facts:
        return skipped("systemd is not running")
    state, text = facts.get("ActiveState"), facts.get("StatusText")
    detail = f"{state}: {text}" if text else str(state)
    if facts.get("LoadState") == "not-found":
        return warning("not installed, so the robot does not map on boot", "sudo fieldslap install")
    if state == "failed":
        return warning(detail, "Fix the cause in `journalctl -u fieldslap -e`, then: sudo systemctl restart fieldslap")
    if state == "inactive" or facts.get("UnitFileState") == "disabled":
        return warning(f"{state} and {facts.get('UnitFileState')}", "sudo systemctl enable --now fieldslap")
    return ok(detail)


def permissions(machine: Machine, devices: Sequence[Path], as_service: bool) -> CheckResult:
    """Whether the service's user, or else this one, may read and write each device that is there."""
    present = [device for device in devices if device.exists()]
    if not present:
        return skipped("no device to check")
    groups = {int(row[2]): row[0] for row in _table(machine, "/etc/group")}
    for device in present:
        info = device.stat()
        group = groups.get(info.st_gid, str(info.st_gid))
        group_may = info.st_mode & (stat.S_IRGRP | stat.S_IWGRP) == stat.S_IRGRP | stat.S_IWGRP
        all_may = info.st_mode & (stat.S_IROTH | stat.S_IWOTH) == stat.S_IROTH | stat.S_IWOTH
        detail = f"{device} is {stat.filemode(info.st_mode)} with group {group}"
        if as_service and not (all_may or (group_may and group in ("dialout", "video", SERVICE_USER))):
            fix = "The service is in dialout and video. Run `sudo fieldslap install` for its udev rule, and replug"
            return failure(f"{detail}, which shuts the service out", fix)
        if not as_service and not os.access(device, os.R_OK | os.W_OK):
            fix = f"sudo usermod -aG {group} $USER, then log in again" if group_may else "Run it with sudo"
            return failure(f"{detail}, which shuts you out", fix)
    return ok(f"{'the service' if as_service else 'you'} may use {', '.join(map(str, present))}")


def login_console(machine: Machine, ports: Sequence[str]) -> CheckResult:
    """A login prompt or the kernel's messages on a port steal its input and garble its output."""
    if not ports:
        return skipped("no UART is configured")
    fix = "sudo raspi-config > Interface Options > Serial Port: login shell No, hardware Yes; then reboot"
    named = re.findall(r"\bconsole=([^\s,]+)", machine.read("/proc/cmdline"))
    kernel_consoles = {machine.path(f"/dev/{name}").resolve().name for name in named}
    kernel_consoles.update(machine.read("/sys/class/tty/console/active").split())
    for port in ports:
        name = machine.path(port).resolve().name
        if name in kernel_consoles:
            return failure(f"the kernel's console is on {port}", fix)
        unit = f"serial-getty@{name}.service"
        if machine.ask("systemctl", "is-active", "--", unit) == "active":
            return failure(f"a login prompt is running on {port}", f"sudo systemctl mask --now {shlex.quote(unit)}")
    return ok(f"none on {', '.join(ports)}")


def numpy_clash(machine: Machine, wants_picamera2: bool) -> CheckResult:
    """Debian's picamera2 is built against Debian's numpy, and pip may have put another major version over it."""
    ours = importlib.metadata.version("numpy")
    debian = next(iter(importlib.metadata.distributions(name="numpy", path=[str(machine.path(DEBIAN_PACKAGES))])), None)
    # Trixie keeps /tmp in memory, and on a Zero 2 W that is too small for pip.
    pip = f"sudo env TMPDIR=/var/tmp {shlex.quote(sys.executable)} -m pip install"
    if debian is not None and debian.version.startswith("1.") and not ours.startswith("1."):
        detail = f"numpy {ours} hides Debian's {debian.version}, which picamera2's parts are built against"
        if wants_picamera2:
            return failure(detail, f'{pip} "numpy=={debian.version}" scipy numba matplotlib contourpy')
        return ok(f"{detail}; that only matters for picamera2")
    for module in ("numba", "scipy.linalg", *(["picamera2"] if wants_picamera2 else [])):
        if cause := _import_fault(module):
            if module == "picamera2" and "No module named" in cause:
                fix = "sudo apt install python3-picamera2, and make the venv with --system-site-packages"
            else:
                fix = f'{pip} --upgrade "numpy=={debian.version if debian else ours}" scipy numba'
            return failure(f"{module} does not import with numpy {ours}: {cause}", fix)
    return ok(f"numpy {ours} suits numba, scipy{' and picamera2' if wants_picamera2 else ''}")


def disk(machine: Machine, state_dir: Path, as_service: bool) -> CheckResult:
    folder = next(path for path in (state_dir.absolute(), *state_dir.absolute().parents) if os.path.exists(path))
    if os.statvfs(folder).f_flag & os.ST_RDONLY:
        return failure(f"{folder} is on a read-only disk", "Look for card errors in `dmesg`, or move [state] dir")
    if as_service:
        uids = [int(row[2]) for row in _table(machine, "/etc/passwd") if row[0] == SERVICE_USER]
        if folder == state_dir and folder.stat().st_uid not in uids and not folder.stat().st_mode & stat.S_IWOTH:
            fix = f"sudo chown -R {SERVICE_USER}: {shlex.quote(str(folder))}"
            return failure(f"{folder} does not belong to the service", fix)
    elif not os.access(folder, os.W_OK):
        return failure(f"you may not write to {folder}", "Set [state] dir to a folder of your own")
    free = shutil.disk_usage(folder).free
    detail, fix = f"{free / 1e9:.2f} GB free for {state_dir}", "Delete files, or move [state] dir to a larger disk"
    if free < LEAST_FREE_BYTES:
        return failure(detail, fix)
    return warning(detail, fix) if free < COMFORTABLE_FREE_BYTES else ok(detail)


def kept_maps(kept: KeptUsage) -> CheckResult:
    if kept.is_large:
        return warning(str(kept), "Delete those that you no longer need, or move them to another disk")
    return ok(str(kept))


def memory(machine: Machine, running: bool) -> CheckResult:
    sizes = {key: 1024 * int(kb) for key, kb in re.findall(r"(\w+):\s+(\d+) kB", machine.read("/proc/meminfo"))}
    if "MemAvailable" not in sizes:
        return skipped("the system does not say")
    detail = f"{sizes['MemAvailable'] / 1e6:.0f} MB of {sizes['MemTotal'] / 1e6:.0f} MB available"
    if sizes["MemAvailable"] < BASE_MEMORY_BYTES * (0.2 if running else 1.0):
        return failure(detail, "Boot without the desktop (sudo systemctl set-default multi-user.target)")
    return ok(detail)


def throttling(machine: Machine) -> CheckResult:
    told = machine.read("/sys/devices/platform/soc/soc:firmware/get_throttled") or machine.ask(
        "vcgencmd", "get_throttled"
    )
    match = re.fullmatch(r"(?:throttled=0x)?([0-9a-f]+)", told.strip())
    if not match:
        return skipped("no Raspberry Pi firmware to ask")
    flags = int(match[1], 16)
    power_fix = "Give the Pi a 5.1 V supply of its own, apart from the motors', through a short thick cable"
    for bits, when, result in ((flags, "now", failure), (flags >> 16, "since boot", warning)):
        if bits & UNDER_VOLTAGE:
            return result(f"under-voltage {when}", power_fix)
        if bits & THROTTLED:
            return result(f"slowed by heat {when}", "Add a heat sink or a fan, and shade the Pi")
    return ok("no under-voltage or throttling since boot")


def wifi_power_save(machine: Machine) -> CheckResult:
    names = sorted(path.parent.name for path in machine.path("/sys/class/net").glob("*/wireless"))
    if not names:
        return skipped("no Wi-Fi")
    for name in names:
        told = machine.ask("iw", "dev", name, "get", "power_save")
        if not told:
            return skipped("cannot tell without iw: sudo apt install iw")
        if told.endswith("on"):
            return warning(
                f"power save is on for {name}, which delays and drops packets",
                r"printf '[connection]\nwifi.powersave=2\n' | sudo tee /etc/NetworkManager/conf.d/powersave.conf"
                "; then reboot",
            )
    return ok(f"power save is off for {', '.join(names)}")


def _table(machine: Machine, name: str) -> list[list[str]]:
    rows = (line.split(":") for line in machine.read(name).splitlines())
    return [row for row in rows if len(row) > 2 and row[2].isdecimal()]


def _import_fault(module: str) -> str:
    """In a process of its own, since a binary mismatch can crash the importer."""
    done = subprocess.run([sys.executable, "-c", f"import {module}"], capture_output=True, text=True, check=False)
    return (done.stderr.strip().splitlines() or [f"exit {done.returncode}"])[-1] if done.returncode else ""
