"""A check's result, and read-only access to the system that it checks."""

import subprocess
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Verdict(StrEnum):
    OK = "ok"
    SKIPPED = "skip"
    WARNING = "WARN"
    FAILURE = "FAIL"


@dataclass(frozen=True)
class CheckResult:
    verdict: Verdict
    detail: str
    fix: str = ""


def ok(detail: str) -> CheckResult:
    return CheckResult(Verdict.OK, detail)


def skipped(detail: str) -> CheckResult:
    return CheckResult(Verdict.SKIPPED, detail)


def warning(detail: str, fix: str) -> CheckResult:
    return CheckResult(Verdict.WARNING, detail, fix)


def failure(detail: str, fix: str) -> CheckResult:
    return CheckResult(Verdict.FAILURE, detail, fix)


@dataclass(frozen=True)
class Machine:
    """A missing file or tool gives an empty string."""

    root: Path = Path("/")

    def path(self, name: str | Path) -> Path:
        return self.root / str(name).lstrip("/")

    def read(self, name: str | Path) -> str:
        try:
            return self.path(name).read_text(errors="replace")
        except OSError:
            return ""

    def ask(self, tool: str, *arguments: str) -> str:
        for folder in SYSTEM_PATH.split(":"):  # a user's PATH lacks sbin, where iw is
            if (program := self.path(folder) / tool).is_file():
                try:
                    done = subprocess.run([program, *arguments], capture_output=True, timeout=10, check=False)
                except (OSError, subprocess.TimeoutExpired):
                    return ""
                return done.stdout.decode(errors="replace").strip()
        return ""
