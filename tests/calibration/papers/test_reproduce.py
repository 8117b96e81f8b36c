import numpy as np
import pytest

from calibration.papers.command import STUDIES
from calibration.papers.results import among, below, mostly


def test_a_quick_run_covers_every_study(command):
    result = command("reproduce", "--quick")
    studies, page = result.summary["studies"], (result.folder / "report.html").read_text()
    assert list(studies) == list(STUDIES) and "quick run" in page
    for study in studies.values():
        assert study["title"] in page and study["claims"]
        for figure in study["figures"].values():
            assert len(figure["ours"]) == 2 and np.isfinite(figure["ours"]).all()
    errors = {name: np.mean(figure["ours"]) for name, figure in studies["table-2"]["figures"].items()}
    assert errors["RMS error, true positions"] < errors["RMS error, simple-laplace"] < errors["RMS error, qds2"]


def test_one_study_is_drawn_and_repeats_exactly(command):
    first = command("reproduce", "order", "--quick", "--seeds", 3, pictures=True)
    summary = first.summary
    assert "base64,iVBOR" in (first.folder / "report.html").read_text()
    assert command("reproduce", "order", "--quick", "--seeds", 3).summary == summary


def test_an_unknown_study_gets_a_suggestion(command):
    result = command("reproduce", "tabel-2")
    assert result.code == 2 and "did you mean table-2" in result.stderr


@pytest.mark.parametrize(("ratio", "verdict"), [(0.8, "agrees"), (1.0, "undecided"), (1.2, "disagrees")])
def test_verdicts(ratio, verdict):
    other, wobble = np.geomspace(1, 100, 20), np.resize([0.9, 1 / 0.9], 20)
    assert below("", ratio * wobble * other, other).verdict == verdict
    assert mostly("", ratio * wobble < 1).verdict == verdict


def test_few_seeds_cannot_refute_a_published_figure():
    verdicts = [
        among("", published, np.linspace(1, 2, seeds)).verdict for published, seeds in ((1.5, 3), (3, 3), (3, 9))
    ]
    assert verdicts == ["agrees", "undecided", "disagrees"]
