"""Benchmarks, studies and rigs are too slow for this suite, so a rename would break them unnoticed."""

import importlib
import sys

import pytest

from tests import results_page
from tests.benchmarks import bench_commands
from tests.benchmarks.cost import Cost, Work, process_cost
from tests.benchmarks.rows import ROWS, Row
from tests.studies import findings, study_wheels
from tests.support import ROOT

SCRIPTS = [
    *(
        f"tests.{folder}.{path.stem}"
        for folder in ("benchmarks", "studies", "rigs")
        for path in sorted((ROOT / "tests" / folder).glob("[!_]*.py"))
    ),
    "tests.lake_picture",
]
PEER_LIBRARIES = {"gstools", "pykrige", "sklearn"}  # of the `bench` extra, which this suite does not install


@pytest.mark.parametrize("name", SCRIPTS)
def test_every_script_imports_and_says_what_it_is(name):
    try:
        assert importlib.import_module(name).__doc__
    except ModuleNotFoundError as error:
        if error.name not in PEER_LIBRARIES:
            raise
        pytest.skip("needs the benchmarks' peer libraries")


def test_a_process_is_measured_apart_from_its_parent():
    _ballast = b"x" * 200_000_000
    small, large = (process_cost([sys.executable, "-c", f"b'x' * {size}"]) for size in (10**4, 10**8))
    assert small.megabytes < 50 and large.megabytes - small.megabytes == pytest.approx(100, abs=10)
    with pytest.raises(ChildProcessError, match="exit 1: the cause"):
        process_cost([sys.executable, "-c", "raise SystemExit('the cause')"])


@pytest.mark.parametrize(
    ("limit", "exit_code"),
    [
        ({"most_ratio": 0.5, "most_mb": 100, "most_of_peer": 0.2, "most_over_peer_s": 0}, 0),
        ({"most_ratio": 0.49}, 1),
        ({"most_mb": 99}, 1),
        ({"most_of_peer": 0.19}, 1),
        ({"most_large_mb": 999}, 1),
        ({"most_time_growth": 9}, 1),
        ({"most_memory_growth": 9}, 1),
    ],
)
def test_the_benchmark_fails_past_each_limit(limit, exit_code, tmp_path, monkeypatch):
    def prepare(_, amount, __):
        def measure(code, _):
            return Cost(amount if code == ROOT else 2 * amount, 10 * amount)

        return Work(measure, {"a peer": lambda *_: Cost(5 * amount, 200)})

    for package in bench_commands.PACKAGES:
        (tmp_path / package).mkdir()
    monkeypatch.setattr("compileall.compile_dir", lambda *_, **__: True)
    monkeypatch.setitem(ROWS, "made-up", Row("made-up", "{} rows", prepare, 10, **limit))
    assert bench_commands.main(f"--rows made-up --sizes usual large --checkout {tmp_path}".split()) == exit_code


@pytest.mark.parametrize(("worst", "exit_code"), [(0.89, 0), (0.87, 1)])
def test_one_level_of_noise_can_fail_the_study_of_wheels(worst, exit_code, tmp_path, monkeypatch):
    (page := tmp_path / "results.md").write_text("<!-- wheels --><!-- /wheels -->")
    monkeypatch.setattr(results_page, "PAGE", page)
    monkeypatch.setattr("logging.disable", lambda _: None)
    monkeypatch.setattr(study_wheels, "trial", lambda seed: (worst if seed % 5 == 2 else 0.97, 0.01, 0.04))
    monkeypatch.setattr(sys, "argv", ["study_wheels", "--write"])
    assert findings.run_study("wheels", "", study_wheels.wheels) == exit_code
    assert f"| 0.27 | 0.100 m | 0.200 m | {worst:.1%} |" in page.read_text()
    assert "MISSED" not in page.read_text()
