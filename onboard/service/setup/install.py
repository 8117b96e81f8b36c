"""`fieldslap install`: the service's user, unit, udev rule and config."""

import argparse
import contextlib
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hostlink.formats.common.atomic import write_atomically
from hostlink.formats.common.settings import SYSTEM_CONFIG, SYSTEM_STATE_DIR, read_toml
from hostlink.model.errors import InputError, RunError, printable
from onboard.runtime.service_settings import SERVICE_USER, SYSTEM_CALIBRATIONS

FILES = Path(__file__).parent / "files"
UNIT_NAME = "fieldslap.service"
UNIT = Path("/etc/systemd/system") / UNIT_NAME
ENABLED = Path("/etc/systemd/system/multi-user.target.wants") / UNIT_NAME
UDEV_RULE = Path("/etc/udev/rules.d/70-fieldslap.rules")
SYSUSERS = Path("/etc/sysusers.d/fieldslap.conf")
TMPFILES = Path("/etc/tmpfiles.d/fieldslap.conf")
COMMAND = Path("/usr/local/bin/fieldslap")
SYSTEMD_RUNNING = Path("/run/systemd/system")
SYSUSERS_LINE = f'u {SERVICE_USER} - "fieldslap service" {SYSTEM_STATE_DIR}\n'
CONFIG_MODE = 0o640  # a camera's URL may hold a password
# At each boot, since on a freshly written card the service's group is only made then.
TMPFILES_LINES = "".join(
    f"z {folder}/*.toml {CONFIG_MODE:04o} - {SERVICE_USER}\n" for folder in (SYSTEM_CONFIG.parent, SYSTEM_CALIBRATIONS)
)
HIDDEN_FROM_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by ProtectHome= and PrivateTmp=


@dataclass(frozen=True)
class Step:
    text: str
    action: Callable[[], object] | None = None  # None for something that is already as it should be


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="print the steps and change nothing")
    parser.add_argument(
        "--root",
        type=Path,
        default=Path("/"),
        metavar="DIR",
        help="install under this folder, such as a mounted card, and leave the running system alone",
    )
    parser.add_argument(
        "--python", type=Path, metavar="FILE", help="the Python that the service runs (default: this one)"
    )
    parser.add_argument("--uninstall", action="store_true", help="remove the service; maps and an edited config stay")


def main(args: argparse.Namespace) -> int:
    if args.root.exists() and not args.root.is_dir():
        raise InputError(f"--root {args.root}: not a folder")
    if args.python and not args.python.is_absolute():
        raise InputError(f"--python {args.python}: give the full path, as the robot will see it")
    installer = Installer(args.root.resolve(), args.python)
    if installer.live and os.path.exists(SYSTEM_CONFIG) and not os.access(SYSTEM_CONFIG, os.R_OK):
        raise RunError(f"needs root, to read {SYSTEM_CONFIG}: run it with sudo")
    if installer.live and not args.dry_run:
        if os.geteuid() != 0:
            raise RunError(f"needs root: run it as `sudo {shlex.quote(sys.executable)} -m fieldslap install`")
        if not SYSTEMD_RUNNING.is_dir():
            raise RunError("systemd is not running here; `fieldslap run --config FILE` works without it")
    for step in list(installer.uninstall() if args.uninstall else installer.install()):
        print(printable(f"would {step.text}" if args.dry_run and step.action else step.text), flush=True)
        if step.action and not args.dry_run:
            step.action()
    if not (args.dry_run or args.uninstall):
        print(f"Next: edit {installer.under_root(SYSTEM_CONFIG)}, then on the robot: sudo fieldslap doctor")
    return 0


class Installer:
    """Plans the steps from what is there now, so a second run only does what is missing."""

    def __init__(self, root: Path, python: Path | None) -> None:
        self._root = root
        self.live = root == Path("/")
        self._python = python or Path(sys.executable)
        own_folders = (Path(sys.prefix), Path(sys.base_prefix), Path(__file__).parents[3])
        self._code_folders = (python.parent.parent,) if python else own_folders

    def under_root(self, path: Path) -> Path:
        return self._root / path.relative_to("/")

    def install(self) -> Iterator[Step]:
        config = self.under_root(SYSTEM_CONFIG)
        state_dir = self._moved_state_dir()
        yield self._write(SYSUSERS, SYSUSERS_LINE)
        if self.live:
            yield _run("systemd-sysusers", str(SYSUSERS))
        elif self.under_root(Path("/etc/passwd")).exists() and shutil.which("systemd-sysusers"):
            yield _run("systemd-sysusers", f"--root={self._root}", SYSUSERS.name)
        else:
            yield Step(f"the user {SERVICE_USER} is made when `systemd-sysusers` runs on that system")
        yield self._write(UNIT, self._unit(state_dir))
        yield self._write(UDEV_RULE, (FILES / UDEV_RULE.name).read_text())
        if os.path.lexists(config):
            yield Step(f"keep {config}")
        else:
            yield self._write(SYSTEM_CONFIG, (FILES / SYSTEM_CONFIG.name).read_text(), CONFIG_MODE)
        yield self._write(TMPFILES, TMPFILES_LINES)
        yield Step(f"let only the group {SERVICE_USER} read the configs in {config.parent}", self._restrict_configs)
        yield self._link(ENABLED, UNIT)
        script = self._python.with_name(COMMAND.name)
        if script != COMMAND and (script.exists() or self.under_root(script).exists()):
            yield self._link(COMMAND, script)
        if not self.live:
            return
        if state_dir is not None and not state_dir.exists():
            yield _run("install", "-d", "-m", "750", "-o", SERVICE_USER, "-g", SERVICE_USER, str(state_dir))
        if (owner := os.environ.get("SUDO_USER", "root")) != "root":
            yield _run("usermod", "-aG", SERVICE_USER, "--", owner, or_else=f"{owner} needs sudo to use the service")
        later = "the udev rule applies from the next boot"
        yield _run("udevadm", "control", "--reload", or_else=later)
        yield _run("udevadm", "trigger", "--subsystem-match=tty", "--subsystem-match=dma_heap", or_else=later)
        yield _run("systemctl", "daemon-reload")
        yield _run("systemctl", "restart", "--no-block", UNIT_NAME)

    def uninstall(self) -> Iterator[Step]:
        if self.live and UNIT.exists():
            yield _run("systemctl", "stop", UNIT_NAME)
        ours = [ENABLED, UNIT, UDEV_RULE, SYSUSERS, TMPFILES]
        command, config = self.under_root(COMMAND), self.under_root(SYSTEM_CONFIG)
        if command.is_symlink() and command.readlink() == self._python.with_name(COMMAND.name):
            ours.append(COMMAND)
        if config.is_file() and config.read_bytes() == (FILES / config.name).read_bytes():
            ours.append(SYSTEM_CONFIG)
        elif config.exists():
            yield Step(f"keep {config}, which was edited")
        for path in map(self.under_root, ours):
            if os.path.lexists(path):
                yield Step(f"remove {path}", path.unlink)
        if self.live:
            yield _run("systemctl", "daemon-reload")
        yield Step(f"keep the maps in {self.under_root(SYSTEM_STATE_DIR)}, and the user {SERVICE_USER} who owns them")

    def _unit(self, state_dir: Path | None) -> str:
        """The packaged unit, running this Python, with a way through the sandbox to what it would hide."""
        added = [
            f"BindReadOnlyPaths={_unit_word(folder)}"
            for folder in sorted(set(self._code_folders))
            if _is_hidden(folder) and not any(other in folder.parents for other in self._code_folders)
        ]
        if state_dir is not None:
            added.append(f"{'BindPaths' if _is_hidden(state_dir) else 'ReadWritePaths'}=-{_unit_word(state_dir)}")

        def start_lines(packaged: re.Match[str]) -> str:
            return "\n".join([f"ExecStart={_unit_word(self._python)}{packaged[1]}", *added])

        return re.sub(r"^ExecStart=\S+(.*)$", start_lines, (FILES / UNIT_NAME).read_text(), flags=re.MULTILINE)

    def _moved_state_dir(self) -> Path | None:
        config = self.under_root(SYSTEM_CONFIG)
        state = read_toml(config).get("state") if config.exists() else None
        named = state.get("dir") if isinstance(state, dict) else None
        if not isinstance(named, str) or Path(named).is_relative_to(SYSTEM_STATE_DIR):
            return None
        if not Path(named).is_absolute():
            raise InputError(f"{config}: state.dir: the service needs a full path, not {named}")
        return Path(named)

    def _restrict_configs(self) -> None:
        """Copies and editors' backups too. The service keeps what it could read, since a drop-in may name any."""
        config, calibrations = self.under_root(SYSTEM_CONFIG), self.under_root(SYSTEM_CALIBRATIONS)
        in_use, group_id = {config, *calibrations.glob("*.toml")}, self._service_group_id()
        for path in sorted({*config.parent.rglob("*.toml*"), *config.parent.rglob(f"*{config.stem}*")}):
            # A link on a mounted card may point at a file of this machine.
            if path.suffix == ".fsmap" or not (path.is_file() and path.resolve().is_relative_to(self._root)):
                continue
            mode = stat.S_IMODE(path.stat().st_mode)
            readable = path in in_use or bool(mode & stat.S_IROTH)
            if readable and group_id is not None:
                with contextlib.suppress(PermissionError):  # without root, which `--root` allows; a boot mends it
                    os.chown(path, -1, group_id)
            path.chmod(CONFIG_MODE if readable else mode & CONFIG_MODE)

    def _service_group_id(self) -> int | None:
        groups = self.under_root(Path("/etc/group"))
        found = groups.exists() and re.search(rf"^{SERVICE_USER}:[^:]*:(\d+):", groups.read_text(), re.MULTILINE)
        return int(found[1]) if found else None

    def _write(self, path: Path, text: str, mode: int = 0o644) -> Step:
        target = self.under_root(path)

        def write() -> None:
            _make_parents(target)
            write_atomically(target, [text.encode()])
            target.chmod(mode)

        if target.is_file() and target.read_bytes() == text.encode():
            return Step(f"keep {target}")
        return Step(f"write {target}", write)

    def _link(self, path: Path, destination: Path) -> Step:
        link = self.under_root(path)

        def make() -> None:
            _make_parents(link)
            link.unlink(missing_ok=True)
            link.symlink_to(destination)

        if link.readlink() == destination if link.is_symlink() else link.exists():
            return Step(f"keep {link}")
        return Step(f"link {link} to {destination}", make)


def _make_parents(path: Path) -> None:
    for folder in reversed(path.parents):
        if not folder.exists():
            folder.mkdir()
            folder.chmod(0o755)  # whatever the umask, the service's user has to get in


def _is_hidden(path: Path) -> bool:
    return any(path.is_relative_to(folder) for folder in HIDDEN_FROM_SERVICE)


def _unit_word(path: Path) -> str:
    """A path as one word of a unit file, where % and $ would expand and a colon would split a bind mount."""
    if not re.fullmatch(r"[\w ./+@,=~()-]+", str(path)):
        raise InputError(f"{path}: a unit file cannot safely name this path; use one of letters, digits and ./_-")
    return f'"{path}"' if " " in str(path) else str(path)


def _run(*command: str, or_else: str | None = None) -> Step:
    """A command that may fail has `or_else`, which says what follows from that."""

    def run() -> None:
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
            fault = " ".join(done.stderr.split()) or f"exit {done.returncode}" if done.returncode else None
        except (OSError, subprocess.TimeoutExpired) as error:
            fault = str(error)
        if fault and or_else is None:
            raise RunError(f"`{shlex.join(command)}` failed: {fault}")
        if fault:
            print(printable(f"  that failed ({fault}), so {or_else}"))

    return Step(f"run {shlex.join(command)}", run)
