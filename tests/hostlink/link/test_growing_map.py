"""A map with no bounds over the link, on a made-up clock."""

import dataclasses
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hostlink.link.host.live import LiveState
from hostlink.link.protocol.messages import Extent, Layout, Tiles, decode_reply, encode
from hostlink.link.protocol.tiles import TiledMap, TileSender
from hostlink.model.sparse_maps import cut
from hostlink.recording.records import Malformed
from tests.hostlink.building import assert_same_sites, building
from tests.hostlink.link.support import Robot, smooth_map
from tests.hostlink.link.test_messages import raw_host, read_until
from tests.hostlink.link.test_summaries import Drive


def test_a_growing_map_fits_a_small_budget_and_is_never_begun_again():
    drive = Drive(lambda second: building(min(30 + second, 90)), seconds=70, budget=1500)
    assert drive.bytes_s <= 1500 and max(drive.stale_s[300:]) <= 5
    assert drive.bytes[Extent] > 3 * drive.bytes[Layout] > 0
    assert_same_sites(drive.host.map, building(90), 0.2)


def test_unmapped_ground_costs_nothing():
    def far_wider(field):
        mean, sd = (
            np.pad(each, ((0, 0), (320, 0), (0, 320)), constant_values=np.nan) for each in (field.mean, field.sd)
        )
        x_m = field.x_m[0] + 0.4 * np.arange(mean.shape[2])
        y_m = field.y_m[-1] - 0.4 * np.arange(mean.shape[1])[::-1]
        return dataclasses.replace(field, x_m=x_m, y_m=y_m, mean=mean, sd=sd)

    field = building(60)
    wide = far_wider(field)
    tight, roomy = Drive(lambda _: field, seconds=8), Drive(lambda _: wide, seconds=8)
    assert roomy.bytes[Tiles] < 1.02 * tight.bytes[Tiles]
    assert_same_sites(roomy.host.map, field, 0.2)


def test_a_repair_that_moves_the_whole_map_arrives_within_the_budget():
    before, after = building(), building(shift_m=5.0)
    assert before.x_m[0] < after.x_m[0]
    drive = Drive(lambda second: before if second < 10 else after, seconds=30, deaf_s=(9, 12), budget=8000)
    assert drive.bytes_s <= 8000 and drive.host.map_time_s > 25
    assert_same_sites(drive.host.map, after, 0.2)


def test_a_host_that_did_not_ask_for_sparse_maps_gets_poses_and_a_warning_in_place_of_one():
    drive = Drive(lambda _: building(20), seconds=8, sparse=False)
    assert drive.poses and drive.host.map is None and not drive.bytes[Tiles]
    assert ["`sparse`" in warning for warning in drive.host.health["warnings"]] == [True]
    bounded = Drive(lambda _: smooth_map(), seconds=8, sparse=False)
    assert_same_sites(bounded.host.map, smooth_map(), 0.2)
    assert "warnings" not in bounded.host.health


WINDOWS = st.tuples(st.integers(0, 3), st.integers(2, 40), st.integers(0, 3), st.integers(2, 40))


@settings(max_examples=40)
@given(st.lists(st.tuples(WINDOWS, st.sampled_from([0, 0.3, 0.999, 1]), st.integers(0, 3)), min_size=1, max_size=5))
def test_the_host_ends_with_the_last_map_whatever_was_under_way(changes):
    whole, host, sender = smooth_map(nx=90, ny=90, channels="ab"), LiveState(), None

    def send(most):
        while most and (message := sender.next_message(1e9, 1)):
            host.apply(decode_reply(encode(message)))
            most -= 1

    for time_s, ((column, nx, row, ny), blank_share, messages) in enumerate(changes):
        blank = np.random.default_rng(0).random(whole.mean.shape) < blank_share
        field = dataclasses.replace(whole, mean=np.where(blank, np.nan, whole.mean))
        field = cut(field, slice(16 * column, 16 * column + nx), slice(16 * row, 16 * row + ny))
        tiled = TiledMap(float(time_s), field)
        if sender:
            host.apply(extent := tiled.extent_from(sender.tiled.layout))
            sender.update(tiled, extent)
        else:
            host.apply(tiled.layout)
            sender = TileSender(tiled)
        send(messages)
    send(1000)
    assert host.map_time_s == len(changes) - 1 and host.map.mean.shape == field.mean.shape
    assert_same_sites(host.map, field, 0.2)


def test_a_map_on_other_sites_is_begun_again():
    field = building(40)
    others = cut(field, slice(None, None, 2), slice(None, None, 2)), cut(field, slice(8, None), slice(None))
    for other in others:
        drive = Drive(lambda second, other=other: field if second < 5 else other, seconds=12)
        assert not drive.bytes[Extent]
        assert_same_sites(drive.host.map, other, 0.2)


def test_an_extent_with_no_layout_or_past_the_limit_is_malformed():
    host, extent = LiveState(), Extent((0.0, 1.0), (0.0, 1.0), 1 << 20, 1 << 20, 0, 0)
    with pytest.raises(Malformed, match="before its layout"):
        host.apply(extent)
    host.apply(Layout((0.0, 1.0), (0.0, 1.0), 2, 2, ["a"]))
    with pytest.raises(Malformed, match="too large"):
        host.apply(extent)


def test_sparse_maps_decode_as_the_manual_describes(tmp_path):
    tiles = {}  # by channel, row and column

    def follow(host, nx, ny):
        as_of = None
        while as_of != time_s:
            _, as_of, deflated = read_until(host, "tiles")
            for index, exponent, base, _, _, data, *mapped in msgpack.unpackb(zlib.decompress(deflated)):
                q = np.reshape(list(data), (2, 16, 16)).cumsum(1).cumsum(2) % 256
                bits = np.unpackbits(np.frombuffer(mapped[0], np.uint8)).reshape(16, 16) if any(mapped) else 1
                place = np.unravel_index(index, (3, ny // 16, nx // 16))
                tiles[place] = np.where(bits, (q[0] + base) * 2.0**exponent, np.nan)

    field = building(60)
    with Robot(tmp_path, budget=1e6) as robot, raw_host(robot.address, subscribe=False) as host:
        host.send(msgpack.packb(["subscribe", 1, True, True]))
        robot.link.publish_map(building(20), time_s := 1.0)
        follow(host, *read_until(host, "layout")[3:5])
        robot.link.publish_map(field, time_s := 2.0)
        nx, ny, column, row = read_until(host, "extent")[3:]
        tiles = {(channel, r + row, c + column): tile for (channel, r, c), tile in tiles.items()}
        follow(host, nx, ny)
        host.send(msgpack.packb(["get-map", 0, 0, 1 << 18]))
        record = msgpack.unpackb(read_until(host, "map-part")[4])
    mean = np.full((3, ny, nx), np.nan)
    for (channel, r, c), tile in tiles.items():
        mean[channel, 16 * r : 16 * r + 16, 16 * c : 16 * c + 16] = tile
    mapped = np.isfinite(field.mean)
    assert np.array_equal(np.isfinite(mean), mapped) and np.all((np.abs(mean - field.mean) < field.sd / 5)[mapped])
    held = np.unpackbits(np.frombuffer(zlib.decompress(record[9]), np.uint8)).reshape(mapped.shape)
    assert record[0] == "sparse-map" and np.array_equal(held, mapped)
    assert np.array_equal(np.frombuffer(record[6], "<f8"), field.mean[mapped])
