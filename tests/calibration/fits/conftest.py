import re
import tomllib
from dataclasses import dataclass

import pytest

from fieldslap.cli import main
from hostlink.report.page import Page


@dataclass
class Outcome:
    code: int
    out: str
    err: str
    tables: dict

    def numbers(self):
        """Each printed value and its standard deviation, by name."""
        found = re.findall(r"^  (\S.*?)  +(\S+) \+/- (\S+)", self.out, re.MULTILINE)
        return {name: (float(value), float(sd)) for name, value, sd in found}

    def row(self, name):
        """The figures in a printed table's row."""
        rest = re.search(rf"^  {re.escape(name)}  (.*)", self.out, re.MULTILINE)[1]
        return [float(cell) for cell in rest.split() if re.fullmatch(r"[\d.e-]+", cell)]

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
def calibrate(command, tmp_path, monkeypatch):
    """`fieldslap calibrate`, into `tmp_path / "WHAT.toml"`. Drawing takes longer than most fits, so it is optional."""

    def run(what, *words, drawn=False):
        out = tmp_path / f"{what}.toml"
        with monkeypatch.context() as patch:
            if not drawn:
                patch.setattr(Page, "figure", lambda *_: None)
            outcome = command("calibrate", what, *words, "--out", out)
        if outcome.code == 0:
            outcome.tables = tomllib.loads(out.read_text())
            assert ("data:image/png" in out.with_suffix(".html").read_text()) == drawn
        return outcome

    return run
