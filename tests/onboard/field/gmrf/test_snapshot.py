"""Snapshots stand still while the map goes on, and a restored map carries on as the original does."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from onboard.field.gmrf.map import FORMAT_VERSION, FieldMap
from onboard.field.settings import TrendSettings
from tests.onboard.field.support import HYPOTHESES, lattice_of, wander

LATTICE = lattice_of(40, 22)
READINGS = list(wander(LATTICE, np.random.default_rng(0), 80))
KINDS = {
    "plain": {},
    "one window": {"reach": None},
    "trend": {"trend": TrendSettings([(0.0, 0.0)], [math.inf], noise=0.05, sigma=1.0), "learn_scale": True},
}


def feed(field, readings):
    for reading in readings:
        field.advance(1)
        field.update(*reading)
    return field


@pytest.fixture(params=KINDS)
def new_map(request):
    return lambda: FieldMap(LATTICE, HYPOTHESES[:2], **KINDS[request.param])


def test_a_snapshot_stands_still_while_another_thread_maps(new_map):
    field = feed(new_map(), READINGS[:30])
    snapshot = field.snapshot()
    arrays, solved = snapshot.arrays(), snapshot.mean_and_sd()
    with ThreadPoolExecutor(1) as pool:
        mapping = pool.submit(feed, field, READINGS[30:])
        while not mapping.done():
            np.testing.assert_equal(snapshot.arrays(), arrays)
        mapping.result().reset()
    np.testing.assert_equal(snapshot.arrays(), arrays)
    np.testing.assert_array_equal(snapshot.mean_and_sd(), solved)


def test_a_restored_map_carries_on_as_the_original(new_map):
    original, restored = feed(new_map(), READINGS[:40]), feed(new_map(), READINGS[70:])
    restored.restore(original.snapshot().arrays())
    found, expected = (feed(each, READINGS[40:]).snapshot().mean_and_sd() for each in (restored, original))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_a_reset_map_is_as_new(new_map):
    used = feed(new_map(), READINGS[40:])
    used.reset()
    found, expected = (feed(each, READINGS[:20]).snapshot().mean_and_sd() for each in (used, new_map()))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda arrays: arrays.update(version=np.array(FORMAT_VERSION + 1)), "newer fieldslap"),
        (lambda arrays: arrays.update(FieldMap(LATTICE, HYPOTHESES[1:]).snapshot().arrays()), "another"),
        (lambda arrays: arrays.pop("corner"), "corner is missing"),
        (lambda arrays: arrays.update(entries=arrays["entries"][:, 1:]), "wrong shape"),
        (lambda arrays: arrays["entries"].put(5, math.nan), "entries is damaged"),
    ],
)
def test_arrays_that_do_not_fit_are_refused_and_change_nothing(change, cause):
    field = FieldMap(LATTICE, HYPOTHESES[:2])
    arrays, before = field.snapshot().arrays(), feed(field, READINGS[:5]).snapshot().arrays()
    change(arrays)
    with pytest.raises(ValueError, match=cause):
        field.restore(arrays)
    np.testing.assert_equal(field.snapshot().arrays(), before)
