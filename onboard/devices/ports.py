"""Finding and opening a serial port, with a named cause for each way that it fails."""

import contextlib
import errno
import os
from collections.abc import Sequence
from pathlib import Path

import serial

from onboard.devices.device import Cause, Fault

DEV = Path("/dev")
WRITE_WAIT_S = 0.05
IN_USE_FIX = "Close the serial monitor or other program that has it, or stop the running fieldslap service"


def find_ports(dev: Path = DEV, avoid: Sequence[str | None] = ()) -> list[Path]:
    """Each USB serial port not in `avoid`, by its most stable name: by-path for clones that share an id."""
    names: dict[str, Path] = {}
    for pattern in ("serial/by-id/*", "serial/by-path/*", "ttyACM*", "ttyUSB*"):
        for path in sorted(dev.glob(pattern)):
            if path.exists():
                names.setdefault(os.path.realpath(path), path)
    for other in filter(None, avoid):
        names.pop(os.path.realpath(os.path.expanduser(other)), None)
    return list(names.values())


def choose_port(setting: str, dev: Path = DEV, avoid: Sequence[str | None] = ()) -> Path:
    """The port that `[serial] port` means now, or a Fault."""
    if setting != "auto":
        return Path(setting).expanduser()
    ports = find_ports(dev, avoid)
    if not ports:
        raise Fault(
            Cause.ABSENT,
            "no USB serial port found",
            "Plug the board in with a data cable. If its port appears and vanishes, run `sudo apt remove brltty`",
        )
    if len(ports) > 1:
        raise Fault(Cause.SEVERAL, f"several serial ports: {', '.join(map(str, ports))}", "Name one as [serial] port")
    return ports[0]


def open_port(path: Path, baud: int, dtr: bool = True, rts: bool = True, key: str = "[serial] port") -> serial.Serial:
    """Open and lock the port, or raise a Fault that names `key`. DTR and RTS are asserted unless they are False."""
    try:
        port = serial.Serial(None, baud, timeout=0, write_timeout=WRITE_WAIT_S, exclusive=True)
        port.port, port.dtr, port.rts = str(path), dtr, rts
        port.open()
        return port
    except (OSError, ValueError) as error:
        code = getattr(error, "errno", None)
        if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
            device = "the board" if key == "[serial] port" else "it"
            raise Fault(Cause.ABSENT, f"{path} is not there", f"Plug {device} in, or correct {key}") from error
        if code in (errno.EACCES, errno.EPERM):
            fix = "Run `sudo usermod -aG dialout $USER` and log in again"
            raise Fault(Cause.DENIED, f"no permission to open {path}", fix) from error
        if code in (errno.EAGAIN, errno.EBUSY):
            raise in_use(path, other_readers(path)) from error
        if not path.is_char_device():
            raise Fault(Cause.FAILED, f"{path} is not a serial port", f"Correct {key}") from error
        raise Fault(Cause.FAILED, f"cannot open {path}: {error}", f"Check {key} and baud") from error


def in_use(path: Path, readers: list[str], fix: str = IN_USE_FIX) -> Fault:
    return Fault(Cause.IN_USE, f"{path} is in use by another reader{''.join(f', {r}' for r in readers)}", fix)


def other_readers(path: Path) -> list[str]:
    """The other processes that have the port open for reading, as "name (pid N)". Only root sees other users'."""
    device = os.path.realpath(path)
    readers = []
    for process in Path("/proc").glob("[0-9]*"):
        if int(process.name) != os.getpid():
            with contextlib.suppress(OSError):  # it has ended, or is not ours to look at
                if _reads(process, device):
                    readers.append(f"{(process / 'comm').read_text(errors='replace').strip()} (pid {process.name})")
    return readers


def _reads(process: Path, device: str) -> bool:
    targets = {}
    for link in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            targets[link] = os.readlink(link)
    if device.startswith("/dev/pts/") and any(target.endswith("/ptmx") for target in targets.values()):
        return False  # the far end of a pseudo-terminal, such as a simulator or a radio's bridge
    return any(target == device and link.lstat().st_mode & 0o400 for link, target in targets.items())
