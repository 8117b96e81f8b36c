"""A map follows its samples when their values change or some are withdrawn. The oracle is a new map of the result."""

from functools import cache

import numpy as np
import pytest

from onboard.field.gmrf.map import FieldMap
from onboard.field.model.samples import ABSENT
from onboard.field.multichannel import MultiChannelMap
from onboard.field.rebuild import selection
from onboard.field.settings import AreaSettings, FieldSettings
from tests.onboard.field.tiles.support import NO_BOUNDS, SPACING_M, driven, finished, places, revised, ring, survey

BOUNDS = AreaSettings((-2, 14), (-2, 10), SPACING_M)
FIELD = FieldSettings(hypotheses=[(1.5, 8.0)], noise=0.3, mean=20.0)
POSITIONS_M, VALUES, _ = survey(ring(11, 7), 1.5)
PATCH = (POSITIONS_M[:, 0] > 9) & (np.arange(len(VALUES)) < len(VALUES) // 2)


def mapped(area, values, kept=slice(None), capacity=4096, field=FIELD):
    maps = MultiChannelMap(area, field, None, capacity)
    maps.add(("a",))
    return driven(maps, POSITIONS_M[kept], values[kept])


@cache
def without_the_patch(area):
    return finished(mapped(area, VALUES, ~PATCH))


def after_a_while(maps):
    for _ in range(300):
        maps.work(1e4, True)
    return maps.snapshot().summary()


def largest_difference_sd(summary, other):
    return np.nanmax(abs(summary.mean - other.mean) / other.sd)


@pytest.mark.parametrize("area", [BOUNDS, NO_BOUNDS])
def test_new_values_are_mapped_with_no_other_notice(area):
    maps, expected = mapped(area, 0.7 * VALUES + 9), finished(mapped(area, VALUES))
    assert largest_difference_sd(finished(maps), expected) > 3
    assert largest_difference_sd(after_a_while(revised(maps, POSITIONS_M, VALUES)), expected) < 0.3


@pytest.mark.parametrize("how", ["value", "number", "row"])
@pytest.mark.parametrize("area", [BOUNDS, NO_BOUNDS])
def test_withdrawn_samples_leave_the_map(area, how):
    values, numbers = VALUES + 10 * PATCH, np.arange(len(VALUES))
    maps, expected = mapped(area, values), without_the_patch(area)
    assert largest_difference_sd(finished(maps), expected) > 3
    if how == "value":
        values[PATCH] = np.nan
    elif how == "number":
        numbers[PATCH] = ABSENT
    columns = numbers, 0.0 * numbers, places(POSITIONS_M), np.ones(len(numbers)), values[:, None]
    maps.revise(*(column[~PATCH] if how == "row" else column for column in columns))
    assert largest_difference_sd(after_a_while(maps), expected) < 0.3


@pytest.fixture
def rebuilds(monkeypatch):
    calls, restart = [], FieldMap.restart
    monkeypatch.setattr(FieldMap, "restart", lambda *arguments: calls.append(restart(*arguments)))
    return calls


def test_values_that_creep_are_followed_with_few_rebuilds(rebuilds):
    maps = mapped(BOUNDS, VALUES)
    rebuilds.clear()
    for step in range(1, 201):
        revised(maps, POSITIONS_M, VALUES + 0.05 * step)
        for _ in range(4):
            maps.work(200.0 + 4 * step, True)
    assert 2 <= len(rebuilds) <= 20
    assert largest_difference_sd(finished(maps), finished(mapped(BOUNDS, VALUES + 10))) < 0.3


def test_samples_that_make_room_for_new_ones_cause_no_rebuild(rebuilds):
    maps, numbers = mapped(BOUNDS, VALUES, capacity=len(VALUES)), np.arange(len(VALUES))
    rebuilds.clear()
    numbers[PATCH] += len(VALUES)
    maps.revise(numbers, 0.0 * numbers, places(POSITIONS_M), np.ones(len(numbers)), VALUES[:, None])
    after_a_while(maps)
    assert not rebuilds


def test_a_new_gain_scales_the_error_bars():
    maps = mapped(BOUNDS, 10 * VALUES, field=FieldSettings())
    expected = finished(mapped(BOUNDS, VALUES, field=FieldSettings()))
    assert np.median(finished(revised(maps, POSITIONS_M, VALUES)).sd / expected.sd) == pytest.approx(1, abs=0.1)


def test_a_channel_that_comes_late_chooses_its_hypotheses_from_its_own_samples():
    maps, alone = (
        mapped(BOUNDS, VALUES, field=FieldSettings()),
        mapped(BOUNDS, VALUES, slice(10), field=FieldSettings()),
    )
    maps.add(("b",))
    for row, place_m in enumerate(places(POSITIONS_M[:10])):
        maps.put(len(VALUES) + row, len(VALUES) + row, 1e3 + row, place_m, 1.0, np.array([np.nan, VALUES[row]]))
        for _ in range(3):
            maps.work(1e3 + row, True)
    np.testing.assert_allclose(finished(maps).hypotheses["b"][4].weight, finished(alone).hypotheses["a"][4].weight)
    assert sum(each.weight > 0 for each in finished(maps).hypotheses["b"]) == 3


@pytest.mark.parametrize("area", [BOUNDS, NO_BOUNDS])
def test_leaving_out_hopeless_hypotheses_does_not_change_a_map(area, monkeypatch):
    positions_m = np.random.default_rng(0).uniform((0, 0), (6, 6), (selection.AMPLE_SAMPLES, 2))
    values = 5 * np.sin(positions_m).sum(axis=1) + np.random.default_rng(1).normal(0, 0.3, len(positions_m))

    def made_at_once():
        maps = MultiChannelMap(area, FieldSettings(), None)
        maps.add(("a",))
        for position_m, value in zip(positions_m, values, strict=True):
            maps.write(position_m, np.zeros((2, 2)), np.array([value]))
        return finished(maps), len(maps.snapshot().arrays()["0/contenders"])

    screened, active = made_at_once()
    monkeypatch.setattr(selection, "HOPELESS_NATS", np.inf)
    whole, all_of_them = made_at_once()
    assert active < all_of_them == 9 and largest_difference_sd(screened, whole) < 1e-6
