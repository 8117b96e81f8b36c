"""The page that a robot serves to phones. It is a process of its own, so that no request can delay the loop."""

import contextlib
import logging
import os
import subprocess
import sys
import threading
from pathlib import Path

from hostlink.link.protocol.keys import Pairing
from hostlink.link.protocol.page_job import PageJob
from hostlink.link.protocol.settings import Address

PAGE_MODULE = "hostlink.dashboard.robot_page"
RESTART_S = 10.0
STOP_S = 3.0
_REACHED_AT = {"0.0.0.0": "127.0.0.1", "::": "::1"}

logger = logging.getLogger(__name__)


class SharedPage:
    """Keeps that process running until `close`. It is one more host of the link, with `pairing` if that needs keys."""

    def __init__(self, listen: Address, link: Address, pairing: Pairing | None, state_dir: Path) -> None:
        self.fault: str | None = None
        robot = Address(_REACHED_AT.get(link.host, link.host), link.port)
        self._job = PageJob(str(listen), str(robot), pairing, str(state_dir))
        self._process: subprocess.Popen[bytes] | None = None
        self._starting = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="shared page", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self._starting:
            self._stopping.set()
            if self._process:
                self._process.kill()  # it keeps nothing
        self._thread.join(STOP_S)

    def _keep_running(self) -> None:
        while not self._stopping.is_set():
            try:
                cause = self._run_once()
            except OSError as error:
                cause = str(error.strerror)
            fault = f"the page for phones is not served: {cause}"
            if fault != self.fault and not self._stopping.is_set():
                logger.warning("%s", fault)
                self.fault = fault
            self._stopping.wait(RESTART_S)

    def _run_once(self) -> str:
        """Returns why it ended. It prints its address once it serves, and its last line is its cause of failure."""
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(path or os.curdir for path in sys.path)}
        with self._starting:
            if self._stopping.is_set():
                return "the robot is stopping"
            process = self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", PAGE_MODULE],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the robot, which then ends this
            )
        assert process.stdin is not None and process.stdout is not None
        last_line = ""
        with process:
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(self._job.line())  # other accounts could read a key in its arguments
            for line in process.stdout:
                last_line = line.decode(errors="replace").strip()
                if last_line.startswith(PageJob.SERVING):
                    logger.info("%s; `fieldslap pair phone` shows its code", last_line)
                    self.fault, last_line = None, ""
        return last_line or f"its process ended with code {process.returncode}"
