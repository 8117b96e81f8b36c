"""The examples in docs/survey.md run, and the names in docs/papers.md exist."""

import ast
import json
import re
import shlex
from pathlib import Path

from fieldslap.cli import main
from tests.support import ROOT


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs/survey.md").read_text(), re.DOTALL | re.MULTILINE)


def test_the_python_examples_hold():
    examples, names = blocks("python"), {}
    assert examples and all("assert" in example for example in examples)
    for example in examples:
        exec(example, names)


def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hostlink.report.plots.png", lambda figure: b"")
    Path("readings.csv").write_text(*blocks("csv"))
    Path("model.toml").write_text(*blocks("toml"))
    for line in "".join(blocks("sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert json.loads(Path("out/exact/summary.json").read_text())["exact"]


def test_every_function_and_test_in_the_papers_tables_exists():
    cited = re.findall(r"\[`([\w.]+)`\]\(\.\./([\w/]+\.py)\)", (ROOT / "docs/papers.md").read_text())
    assert len(cited) > 50
    for name, path in cited:
        scope = ast.parse((ROOT / path).read_text())
        for part in name.split("."):
            scope = next((node for node in scope.body if getattr(node, "name", None) == part), None)
            assert scope, f"docs/papers.md names {name}, which {path} does not define"
