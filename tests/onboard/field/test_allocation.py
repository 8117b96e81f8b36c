"""Inactive hypotheses hold no memory, and a small computer gets fewer hypotheses and then fewer channels."""

import re
import tracemalloc

import numpy as np
import pytest

from hostlink.model.errors import InputError
from onboard.field import budget
from onboard.field.gmrf.map import warm_up
from onboard.field.multichannel import MultiChannelMap
from onboard.field.settings import AreaSettings, FieldSettings
from onboard.field.solver.layout import Sizing
from tests.onboard.field.tiles.support import NO_BOUNDS, SPACING_M, driven, empty_map, finished, revised, ring, survey

BOUNDS = AreaSettings((-2, 14), (-2, 10), SPACING_M)
GROUPS = [(name,) for name in "abcdefgh"]
POSITIONS_M, VALUES, _ = survey(ring(11, 7), 1.5)


def stated_bytes(groups, area=NO_BOUNDS):
    line = MultiChannelMap(area, FieldSettings(), None, 4096).describe(groups)
    return 1e6 * float(re.search(r"about (\S+) MB", line)[1])


def test_memory_does_not_depend_on_the_number_of_hypotheses_and_is_taken_at_the_start():
    warm_up(trend=False)
    held = []
    for lengths_m in ([1.5], [1.5], [0.5, 1.0, 1.5, 2.5, 4.0, 6.0]):  # The first fills the caches.
        tracemalloc.start()
        try:
            maps = empty_map(BOUNDS, field=FieldSettings(hypotheses=[(length_m, 8.0) for length_m in lengths_m]))
            at_start = tracemalloc.get_traced_memory()[0]
            driven(maps, POSITIONS_M, VALUES)
            held.append((at_start, tracemalloc.get_traced_memory()[0]))
        finally:
            tracemalloc.stop()
    four_bytes, three_bytes = (budget.map_bytes(maps.lattice, n, sizing=Sizing(8, 1), is_copied=False) for n in (4, 3))
    assert max(held[2]) - held[1][0] < four_bytes - three_bytes  # Fifteen more hypotheses take less than one would.


@pytest.mark.parametrize("area", [BOUNDS, NO_BOUNDS])
def test_a_small_computer_gets_fewer_hypotheses_and_a_warning_and_still_maps(area, monkeypatch):
    expected, needed = finished(driven(empty_map(area), POSITIONS_M, VALUES)), stated_bytes(GROUPS[:1], area)
    monkeypatch.setattr(budget, "machine_bytes", lambda: int(needed - 1e6))
    maps = driven(empty_map(area), POSITIONS_M, VALUES)
    assert stated_bytes(GROUPS[:1], area) < needed and "a: this computer is short of memory" in maps.warnings()[-1]
    assert np.nanmedian(abs(finished(maps).mean - expected.mean) / expected.sd) < 0.1


def test_announced_channels_all_get_room_and_later_ones_are_refused(monkeypatch):
    memory_bytes = int(stated_bytes(GROUPS[:6]))
    monkeypatch.setattr(budget, "machine_bytes", lambda: memory_bytes)
    maps = MultiChannelMap(NO_BOUNDS, FieldSettings(), None, 4096)
    maps.check_fits(GROUPS)
    for group in GROUPS:
        maps.add(group)
    with pytest.raises(InputError, match="map fewer channels"):
        for number in range(20):
            maps.add((f"extra{number}",))
    assert maps.groups[:8] == GROUPS and len(maps.groups) == len(maps.numbers)


@pytest.mark.parametrize("area", [BOUNDS, NO_BOUNDS])
def test_a_saved_map_with_every_hypothesis_active_opens_whole_and_is_then_pruned(area):
    (saved := MultiChannelMap(area, FieldSettings(), None)).add(("a",))
    before, maps = finished(driven(saved, POSITIONS_M[:20], VALUES[:20])), empty_map(area)
    maps.restore(saved.groups, saved.snapshot().arrays())
    np.testing.assert_allclose(maps.snapshot().summary().mean, before.mean, atol=1e-9)
    assert sum(each.weight > 0 for each in before.hypotheses["a"]) == 9
    after = finished(driven(revised(maps, POSITIONS_M[:20], VALUES[:20]), POSITIONS_M[20:], VALUES[20:], 20))
    assert sum(each.weight > 0 for each in after.hypotheses["a"]) <= 3
