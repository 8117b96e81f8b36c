"""`fieldslap run` as a child process, which never outlives its parent."""

import contextlib
import os
import re
import runpy
import signal
import subprocess
import sys
import threading
from pathlib import Path

from hostlink.cleanup import Closable
from hostlink.model.errors import RunError

STOP_S = 10.0
# Set when the parent is itself a systemd service. They describe the parent, and would send the child to its folders.
_SYSTEMD_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "JOURNAL_STREAM", "STATE_DIRECTORY", "RUNTIME_DIRECTORY")


class RobotProcess(Closable):
    """Use it as a context manager. It has a session of its own, so Ctrl-C reaches only the parent."""

    def __init__(self, config_path: Path, log_path: Path):
        self._log_path = log_path
        environment = {name: value for name, value in os.environ.items() if name not in _SYSTEMD_VARIABLES}
        environment["PYTHONPATH"] = os.pathsep.join(path or os.curdir for path in sys.path)
        with log_path.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, "run", "--config", str(config_path)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )

    def close(self) -> None:
        self.stop()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_S)
        self._process.kill()
        self._process.wait()

    def stop(self) -> None:
        """Ask it to stop, without waiting."""
        assert self._process.stdin is not None
        self._process.stdin.close()

    def address(self) -> str | None:
        """Where it listens, once it has said so."""
        found = re.search(r"^listening on (\S+)\n", self._log(), re.MULTILINE)
        return found[1] if found else None

    def is_ready(self) -> bool:
        return "ready" in self._log().splitlines()

    def check(self) -> None:
        """Raise RunError, with its last words, if it has ended."""
        if (code := self._process.poll()) is not None:
            last_line = self._log().strip().rpartition("\n")[2]
            cause = f"it was killed by signal {-code}" if code < 0 else last_line
            raise RunError(f"the simulated robot's `fieldslap run` stopped: {cause}")

    def _log(self) -> str:
        return self._log_path.read_text(encoding="utf-8", errors="replace")


def _stop_with_parent() -> None:
    """Standard input closes when the parent asks, or when it ends, even by `kill -9`."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    runpy.run_module("fieldslap", run_name="__main__")
