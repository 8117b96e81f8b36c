import csv
import json

import numpy as np
import pytest

from fieldslap.cli import main


class Result:
    """A finished command, and its result folder."""

    def __init__(self, code, stderr, folder):
        self.code, self.stderr, self.folder = code, stderr, folder

    def table(self, name="field.csv"):
        assert self.code == 0, self.stderr
        with (self.folder / name).open() as file:
            header, *rows = csv.reader(file)
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        return {key: np.array(cells, str if key in ("sample", "robot") else float) for key, cells in columns.items()}

    @property
    def summary(self):
        assert self.code == 0, self.stderr
        return json.loads((self.folder / "summary.json").read_text())


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """Runs the command line in this process. Keywords are files to write first. Pictures are drawn only if asked."""
    monkeypatch.chdir(tmp_path)

    def run(*words, pictures=False, **files):
        for name, text in files.items():
            (tmp_path / (name + (".toml" if name == "config" else ".csv"))).write_text(text)
        with monkeypatch.context() as patch:
            if not pictures:
                patch.setattr("hostlink.report.plots.png", lambda figure: b"")
            code = main([*map(str, words), "--out", "out"])
        return Result(code, capsys.readouterr().err, tmp_path / "out")

    return run
