"""The estimator's constants."""

import ast

import pytest

from tests.support import ROOT

MODULES = sorted(path for folder in ("frontend", "localisation") for path in (ROOT / "onboard" / folder).rglob("*.py"))


@pytest.mark.parametrize("folder", ["frontend", "localisation"])
def test_every_tuned_constant_has_its_reason_and_is_used(folder):
    path = ROOT / "onboard" / folder / "tuning.py"
    text = path.read_text()
    others = "".join(module.read_text() for module in MODULES if module != path)
    constants = [node for node in ast.parse(text).body if isinstance(node, ast.Assign)]
    assert len(constants) > 10
    for node in constants:
        assert "  # " in text.splitlines()[node.end_lineno - 1], f"{node.targets[0].id} has no reason"
        assert node.targets[0].id in others, f"{node.targets[0].id} is not used"
