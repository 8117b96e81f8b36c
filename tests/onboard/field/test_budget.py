"""The memory that is promised at start-up is the memory that is taken, and an area that will not fit is refused."""

import re
import tracemalloc

import numpy as np
import pytest

from hostlink.model.errors import InputError
from onboard.field import budget
from onboard.field.gmrf.map import FieldMap, warm_up
from onboard.field.model.lattice import Lattice
from onboard.field.settings import AreaSettings
from tests.onboard.field.support import HYPOTHESES, lattice_of, wander
from tests.support import fieldslap


def nine_hypotheses(lattice):
    return budget.map_bytes(lattice, 9)


@pytest.mark.parametrize("torus", [False, True])
def test_a_map_takes_its_memory_at_the_start_and_no_more_than_its_budget(torus):
    lattice = lattice_of(70, 60, torus)
    readings = list(wander(lattice, np.random.default_rng(0), 150))
    warm_up(trend=False)
    tracemalloc.start()
    try:
        field = FieldMap(lattice, HYPOTHESES)
        at_start = tracemalloc.get_traced_memory()[0]
        for reading in readings:
            field.update(*reading)
        at_end = tracemalloc.get_traced_memory()[0]
        _checkpoint = field.snapshot().arrays()
        field.snapshot().mean_and_sd()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    promised = budget.map_bytes(lattice, len(HYPOTHESES)) + budget.solve_bytes(lattice)
    assert at_end - at_start < 100_000
    assert 0.7 * promised < peak <= promised
    assert peak < 8 * lattice.size**2 / 2  # one hypothesis's covariance, as a triangle


@pytest.mark.parametrize(("width_m", "height_m", "boundary"), [(30, 30, "free"), (900, 2, "free"), (20, 35, "torus")])
def test_a_refusal_names_a_spacing_that_fits_and_wastes_little(width_m, height_m, boundary):
    def check(spacing_m):
        lattice = Lattice.from_area(AreaSettings((0, width_m), (0, height_m), spacing_m, boundary))
        budget.check_fits(lattice, nine_hypotheses, memory_bytes=512_000_000)

    with pytest.raises(InputError, match=r"area.spacing: .* can spare 410 MB") as refusal:
        check(0.1)
    spacing_m = float(re.search(r"a spacing of (\S+) would fit", str(refusal.value))[1])
    check(spacing_m)
    with pytest.raises(InputError):
        check(0.8 * spacing_m)


def test_a_refusal_says_so_when_no_spacing_would_fit():
    with pytest.raises(InputError, match="no spacing would fit"):
        budget.check_fits(lattice_of(50, 50), nine_hypotheses, memory_bytes=100_000_000)


def test_the_largest_side_is_the_last_that_is_taken():
    side = budget.largest_side(nine_hypotheses, 512_000_000)
    budget.check_fits(lattice_of(side, side), nine_hypotheses, memory_bytes=512_000_000)
    with pytest.raises(InputError):
        budget.check_fits(lattice_of(side + 1, side + 1), nine_hypotheses, memory_bytes=512_000_000)


@pytest.mark.parametrize(("spacing", "advice"), [(0.1, r"a spacing of \S+ would fit"), (1e-6, "use a spacing of")])
def test_replay_refuses_an_area_that_will_not_fit_in_one_line(tmp_path, spacing, advice):
    names = [f"channel{number}" for number in range(30)]
    field = f"[field]\nhypotheses = {[[length, 1] for length in range(1, 21)]}\n"  # terabytes in all
    (tmp_path / "run.toml").write_text(f"{field}[area]\nx = [0, 99]\ny = [0, 99]\nspacing = {spacing}\n")
    (tmp_path / "commands.csv").write_text("t,v,omega\n0,0.1,0\n")
    (tmp_path / "samples.csv").write_text(f"t,{','.join(names)}\n0{',1' * len(names)}\n")
    done = fieldslap("replay", tmp_path, "--out", tmp_path / "out")
    assert done.returncode == 2
    assert re.fullmatch(rf".*run\.toml: area\.spacing: .*{advice}.*\n", done.stderr)
    assert not (tmp_path / "out").exists()
