"""The map with no bounds, its repair, and the shelf. One exact lattice is the oracle."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

from hostlink.model.errors import InputError
from onboard.field.multichannel import MultiChannelMap
from onboard.field.settings import AreaSettings, FieldSettings, TrendSettings
from onboard.field.tiles import mosaic, tile, tiled
from onboard.field.tiles.shelf import TileShelf
from onboard.field.tiles.tiled import NO_TILE, UNREADABLE
from tests.onboard.field.tiles.support import (
    NO_BOUNDS,
    SPACING_M,
    differences_sd,
    driven,
    empty_map,
    finished,
    revised,
    ring,
    survey,
)

WIDE = AreaSettings((-14, 34), (-14, 28), SPACING_M)
CORNERS_M = ring(18, 11)


@cache
def reference():
    positions_m, values, _ = survey(CORNERS_M, 1.5)
    return positions_m, values, finished(driven(empty_map(), positions_m, values))


def assert_alike(summary, other, tolerance_sd):
    assert np.array_equal(summary.x_m, other.x_m) and np.array_equal(np.isnan(summary.mean), np.isnan(other.mean))
    assert np.nanmax(abs(summary.mean - other.mean) / other.sd) < tolerance_sd


@pytest.mark.parametrize("length_m", [1.5, 7.0])
def test_tiles_agree_with_one_exact_lattice(length_m):
    positions_m, values, _ = survey(CORNERS_M, length_m)
    tiles, exact = (finished(driven(empty_map(area), positions_m, values)) for area in (NO_BOUNDS, WIDE))
    assert np.percentile(np.abs(differences_sd(tiles, exact)), 99, axis=1).max() < 0.1


def test_the_sites_near_the_track_are_mapped_and_no_others():
    positions_m, _, summary = reference()
    sites_m = np.stack(np.meshgrid(summary.x_m, summary.y_m), axis=-1)
    away_cells, mapped = KDTree(positions_m).query(sites_m)[0] / SPACING_M, np.isfinite(summary.mean[0])
    assert mapped[away_cells < tile.SHOWN_CELLS - 1].all() and not mapped[away_cells > tile.SHOWN_CELLS + 1].any()
    assert np.array_equal(mapped, summary.sd[0] > 0)


def test_a_far_origin_changes_nothing():
    positions_m, values, summary = reference()
    shift_m = tile.TILE_CELLS * SPACING_M * np.array([-40_000, 400_000])
    far = finished(driven(empty_map(), positions_m + shift_m, values))
    np.testing.assert_allclose(far.y_m, summary.y_m + shift_m[1])
    assert np.nanmax(abs(far.mean - summary.mean) / summary.sd) < 0.01


@pytest.mark.parametrize("area", [NO_BOUNDS, AreaSettings((-6, 26), (-6, 20), SPACING_M)])
def test_moved_samples_are_mapped_again_bit_by_bit_and_the_old_map_stands_in(area):
    positions_m, values, room = survey(CORNERS_M, 1.5)
    drifted_m = positions_m + np.linspace(0, 1, len(values))[:, None] * (1.5, 2.5)
    maps = driven(empty_map(area), drifted_m, values)
    maps.flush()

    def error(summary):
        rows, columns = (
            np.rint((positions_m[:, k] - axis[0]) / SPACING_M).astype(int)
            for k, axis in ((1, summary.y_m), (0, summary.x_m))
        )
        truth = room.field("a", np.column_stack([summary.x_m[columns], summary.y_m[rows]]))
        return np.sqrt(np.mean((summary.mean[0, rows, columns] - truth) ** 2))

    before = error(maps.snapshot().summary())
    revised(maps, positions_m, values)
    for step in range(1000):
        maps.work(1e4, True)
        if step == 6:
            assert maps.rebuilding or area is NO_BOUNDS
            assert 0.5 * before < error(maps.snapshot().summary()) < 1.2 * before
    assert not maps.rebuilding and error(maps.snapshot().summary()) < 1.2 < 0.4 * before


def test_ground_that_the_samples_have_all_left_is_unmapped_again():
    positions_m, values, summary = reference()
    maps = driven(empty_map(), np.add(positions_m, (60.0, 0.0)), values)
    assert_alike(finished(revised(maps, positions_m, values)), summary, 1.0)
    assert sum("tiles/" in name for name in maps.snapshot().arrays()) <= 9


@pytest.mark.parametrize("steps", [0, 9, 25])
def test_a_snapshot_in_the_middle_of_a_repair_restores_and_the_repair_goes_on(steps):
    positions_m, values, _ = reference()
    maps = revised(driven(empty_map(), np.add(positions_m, (0.9, 0.0)), values), positions_m, values)
    for _ in range(steps):
        maps.work(1e4, True)
    snapshot, restored = maps.snapshot(), empty_map()
    restored.restore(snapshot.groups, snapshot.arrays())
    assert_alike(restored.snapshot().summary(), snapshot.summary(), 1e-6)
    assert_alike(finished(revised(restored, positions_m, values)), finished(maps), 0.3)


def test_quick_summaries_settle_to_the_thorough_one():
    positions_m, values, summary = reference()
    maps = driven(empty_map(), positions_m, values)
    maps.flush()
    quick = [maps.snapshot().summary(quick=True) for _ in range(12)]
    assert_alike(quick[0], summary, 0.6)
    assert_alike(quick[-1], summary, 1e-6)


def test_tiles_on_disk_give_the_same_map_and_leave_no_file(tmp_path):
    positions_m, values, summary = reference()
    shelf = TileShelf(tmp_path, memory_bytes=0)
    np.testing.assert_array_equal(finished(driven(empty_map(shelf=shelf), positions_m, values)).mean, summary.mean)
    assert shelf.bytes_written > 100_000 and not shelf.bytes_in_memory and not list(tmp_path.iterdir())


def test_a_full_disk_is_named_and_loses_no_tile(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    positions_m, values, summary = reference()
    shelf = TileShelf(tmp_path, memory_bytes=0)
    monkeypatch.setattr(TileShelf, "_write_at", full)
    np.testing.assert_array_equal(finished(driven(empty_map(shelf=shelf), positions_m, values)).mean, summary.mean)
    assert "No space left" in shelf.warnings()[0]


def test_a_tile_that_the_disk_has_spoilt_is_rebuilt_from_its_samples(tmp_path, monkeypatch):
    positions_m, values, summary = reference()
    half, maps = len(values) // 2, empty_map(shelf=TileShelf(tmp_path, memory_bytes=0))
    driven(maps, positions_m[:half], values[:half])
    with monkeypatch.context() as spoilt:
        spoilt.setattr(TileShelf, "read", lambda _shelf, pages: bytes(len(pages) << 14))
        driven(maps, positions_m[half:], values[half:], half)
    assert maps.counts[UNREADABLE]
    assert_alike(finished(maps), summary, 1.0)


def test_threads_read_their_own_bytes_while_others_are_shelved(tmp_path):
    shelf = TileShelf(tmp_path, memory_bytes=0)

    def round_trips(_):
        return all(shelf.put(data := os.urandom(40_000)).read() == data for _ in range(200))

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(round_trips, range(4)))


def test_the_shelf_reuses_the_room_of_what_is_let_go(tmp_path):
    shelf = TileShelf(tmp_path, memory_bytes=0)
    kept = shelf.put(data := os.urandom(40_000))
    pages = {page for _ in range(50) for page in shelf.put(os.urandom(40_000)).pages}
    assert len(pages) == 3 and kept.read() == data


def test_at_the_limit_on_tiles_new_ground_is_counted_and_the_old_stays(monkeypatch):
    monkeypatch.setattr(tiled, "MAX_TILES", 2)
    positions_m, values, _ = survey(np.array([(0.0, 0.0), (60.0, 0.0)]), 1.5, passes=1)
    summary = finished(maps := driven(empty_map(), positions_m, values))
    assert maps.counts[NO_TILE] > 100 and "takes no new ground" in maps.warnings()[-1]
    assert 18 < summary.x_m[np.isfinite(summary.mean[0]).any(axis=0)].max() < 24


def test_a_map_too_large_to_show_whole_shows_every_other_site(monkeypatch):
    positions_m, values, summary = reference()
    maps = driven(empty_map(), positions_m, values)
    monkeypatch.setattr(mosaic, "MAX_CELLS", summary.mean.size - 1)
    coarse = finished(maps)
    assert coarse.x_m[1] - coarse.x_m[0] == pytest.approx(2 * SPACING_M) and "0.8 m apart" in maps.warnings()[-1]
    assert np.abs(differences_sd(coarse, summary)[0]).max() < 1e-6


def test_a_bound_along_one_axis_holds_and_the_other_grows():
    positions_m, values, _ = survey(np.array([(0.0, 0.0), (30.0, 0.0)]), 1.5, passes=1)
    maps = driven(empty_map(AreaSettings(y=(-1.0, 1.0), spacing=SPACING_M)), positions_m, values)
    summary = finished(maps)
    rows, columns = np.nonzero(np.isfinite(summary.mean[0]))
    assert abs(summary.y_m[rows]).max() <= 1 and summary.x_m[columns].max() > 32
    assert maps.covers(np.array([1e4, 0.5])) and not maps.covers(np.array([0.0, 1.5]))


@pytest.mark.parametrize("area", [NO_BOUNDS, AreaSettings((-4, 44), (-4, 4), SPACING_M)])
def test_hypotheses_are_pruned_and_one_comes_back_when_the_ground_changes(area):
    """The first stretch is smooth and the rest is rough. The oracle is a map whose hypotheses all stay active."""
    positions_m, rough, _ = survey(np.array([(0.0, 0.0), (40.0, 0.0)]), 0.7, passes=1)
    values = np.where(np.arange(len(rough)) < 40, 20 + 0.3 * positions_m[:, 0], rough)

    def weighty(maps):
        """Their lengths, the likeliest first."""
        hypotheses = sorted(maps.snapshot().summary().hypotheses["a"], key=lambda each: -each.weight)
        return [each.length_m for each in hypotheses if each.weight]

    (unpruned := MultiChannelMap(area, FieldSettings(), None)).add(("a",))
    best_m = weighty(driven(unpruned, positions_m, values))[0]
    early_m = weighty(maps := driven(empty_map(area), positions_m[:40], values[:40]))
    assert len(early_m) <= 2 and best_m not in early_m
    assert weighty(driven(maps, positions_m[40:], values[40:], 40))[0] == best_m


@pytest.mark.parametrize(
    ("field", "trend"),
    [(FieldSettings(persist=False), None), (FieldSettings(), TrendSettings([(0, 0)], [1.0], 0.1, 1.0))],
)
def test_a_field_that_changes_with_time_needs_bounds(field, trend):
    with pytest.raises(InputError, match=r"needs an \[area\] with bounds"):
        MultiChannelMap(NO_BOUNDS, field, trend)
