import re
import tomllib
from dataclasses import dataclass

import pytest

from fieldslap.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str
    tables: dict

    def number(self, name):
        """A printed value and its standard deviation."""
        return tuple(map(float, re.search(rf"^  {re.escape(name)} +(\S+) \+/- (\S+)", self.out, re.MULTILINE).groups()))

    def row(self, name):
        """The figures in a printed table's row."""
        rest = re.search(rf"^  {re.escape(name)}  (.*)", self.out, re.MULTILINE)[1]
        return [float(cell) for cell in rest.split() if re.fullmatch(r"[\d.e-]+", cell)]

    def recovers(self, name, truth):
        value, sd = self.number(name)
        return abs(value - truth) <= 3 * sd

    def says(self, words):
        return self.code == 0 and words in " ".join(self.out.split())

    def refuses(self, words):
        return self.code == 2 and words in self.err.splitlines()[-1] and "Traceback" not in self.err


@pytest.fixture
def command(capsys):
    """The real command line, in this process."""

    def run(*words):
        code = main([str(word) for word in words])
        return Outcome(code, *capsys.readouterr(), {})

    return run


@pytest.fixture
def calibrate(command, tmp_path):
    """`fieldslap calibrate`, into `tmp_path / "WHAT.toml"`."""

    def run(what, *words):
        out = tmp_path / f"{what}.toml"
        outcome = command("calibrate", what, *words, "--out", out)
        if outcome.code == 0:
            outcome.tables = tomllib.loads(out.read_text())
            assert "data:image/png" in out.with_suffix(".html").read_text()
        return outcome

    return run
