"""Finding the console's Unix socket, and the client's end of it."""

import contextlib
import os
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from hostlink.formats.common.settings import SYSTEM_CONFIG, SYSTEM_RUNTIME_DIR, SYSTEM_STATE_DIR, read_toml
from hostlink.model.errors import InputError, RunError, printable
from onboard.runtime.service_settings import SERVICE_USER
from onboard.service.console.terminal import MAX_LINE

SOCKET_NAME = "console.sock"
MAX_ADDRESS_BYTES = 100
ANSWER_WITHIN_S = 30.0


@contextlib.contextmanager
def short_address(path: Path) -> Iterator[str]:
    """A socket's address is limited to about 100 bytes, so a longer one goes through its open folder."""
    if len(os.fsencode(path)) <= MAX_ADDRESS_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class ConsoleClient:
    """A connection to the running service."""

    def __init__(self, candidates: Iterable[Path]) -> None:
        self._socket = _connect(list(candidates))
        self._lines = self._socket.makefile("r", encoding="ascii", errors="replace")
        self.prompt = ""
        self._read_answer()

    def ask(self, line: str) -> list[str]:
        if len(line.encode()) > MAX_LINE or not line.replace("\t", " ").isprintable():
            return [f"error: a command is one line of at most {MAX_LINE} characters"]
        with contextlib.suppress(BrokenPipeError):  # reading will say so
            self._socket.sendall(f"{line}\n".encode())
        return self._read_answer()

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def _read_answer(self) -> list[str]:
        answer: list[str] = []
        try:
            for line in self._lines:
                if line.startswith("\0"):
                    self.prompt = printable(line[1:].rstrip("\n"))
                    return answer
                answer.append(printable(line.rstrip("\n")))
        except TimeoutError:
            raise RunError("the service is not answering") from None
        except ConnectionResetError:
            pass
        raise RunError(answer[-1].removeprefix("error: ") if answer else "the service has stopped")


def socket_paths(state_dir: Path | None) -> list[Path]:
    """A service started by hand has its socket in its state folder; systemd's has it under /run."""
    system = SYSTEM_RUNTIME_DIR / SOCKET_NAME
    if state_dir is None:
        return [system]
    return [state_dir / SOCKET_NAME, *([system] if state_dir == system_state_dir() else [])]


def system_state_dir() -> Path:
    try:
        return Path(read_toml(SYSTEM_CONFIG)["state"]["dir"])
    except (InputError, KeyError, TypeError):
        return SYSTEM_STATE_DIR


def _connect(paths: list[Path]) -> socket.socket:
    fault = f"no service is running at {' or '.join(map(str, paths))}; see `systemctl status fieldslap`"
    for path in paths:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(ANSWER_WITHIN_S)
        try:
            with short_address(path) as address:
                connection.connect(address)
        except OSError as error:
            connection.close()
            if isinstance(error, PermissionError):
                fault = f"{path}: permission denied; use sudo, or join the group {SERVICE_USER}"
        else:
            return connection
    raise RunError(fault)
