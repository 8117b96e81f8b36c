"""The budget and the live map, on a made-up clock: the robot's real scheduler feeds the host's real decoder."""

import dataclasses
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.link.host.live import LiveState
from hostlink.link.protocol.messages import FRAMING_BYTES, Poses, Readings, Tiles, decode_reply
from hostlink.link.protocol.settings import LinkSettings
from hostlink.link.protocol.tiles import TiledMap, TileReceiver, TileSender
from hostlink.link.robot.peer import Peer
from hostlink.link.robot.published import Published, PublishedMap, pack_briefly
from hostlink.recording.records import encode_pose
from tests.hostlink.link.support import pose, smooth_map

TICKS_S = 20


class Drive:
    """5 Hz poses, and a map and health every second. The host reads nothing during `deaf_s`."""

    def __init__(self, map_at, seconds=120, deaf_s=(0, 0), sparse=True, each_second=None, **settings):
        self.host, self.bytes, self.poses, self.stale_s = LiveState(), Counter(), [], []
        self._deaf_s, self._now_s = deaf_s, 0.0
        published = Published(0, 0)
        self.peer = Peer(self._receive, LinkSettings(**settings), 0, 0.0)
        self.peer.live, self.peer.sparse = True, sparse
        for tick in range(seconds * TICKS_S):
            self._now_s = now_s = tick / TICKS_S
            if tick % (TICKS_S // 5) == 0 and now_s < seconds - 1:
                number = tick * 5 // TICKS_S
                published.poses.append((number, encode_pose(pose(number, now_s), 0.001)))
            if tick % TICKS_S == 0:
                published.map = PublishedMap(tick, now_s, map_at(tick // TICKS_S))
                timing = {name: {"p50_s": now_s, "p99_s": now_s, "max_s": now_s} for name in ("step", "summary")}
                published.health = {"uptime_s": pack_briefly(now_s), "timing": pack_briefly(timing)}
                if each_second:
                    each_second(self, published, tick // TICKS_S)
            self.peer.push(published, now_s)
            self.stale_s.append(now_s - (self.host.map_time_s or 0.0))
        self.bytes_s = self.bytes.total() / seconds

    def _receive(self, data):
        if self._deaf_s[0] <= self._now_s < self._deaf_s[1]:
            return False
        self.host.apply(message := decode_reply(data))
        self.bytes[type(message)] += len(data) + FRAMING_BYTES
        if isinstance(message, Poses):
            self.poses += range(message.first, message.first + len(message.records))
        return True


def rough_map(second):
    """As bad as a map gets: no site is like its neighbour, or like itself a second ago."""
    random, field = np.random.default_rng(second), smooth_map()
    return dataclasses.replace(
        field, mean=random.normal(0, 1, field.mean.shape), sd=random.uniform(0.05, 1, field.mean.shape)
    )


def assert_close(held, field, coarseness=1):
    assert held.channels == field.channels
    assert np.allclose(held.x_m, field.x_m, rtol=1e-15) and np.allclose(held.y_m, field.y_m, rtol=1e-15)
    assert np.all(np.abs(held.mean - field.mean) <= coarseness * field.sd / 5)
    assert np.all(np.abs(np.log(held.sd / field.sd)) <= coarseness * 0.07)


@pytest.mark.parametrize("settings", [{}, {"budget": 1200}])
def test_a_map_that_changes_everywhere_fits_1200_bytes_a_second_and_is_never_5_s_stale(settings):
    drive = Drive(smooth_map, **settings)
    assert drive.bytes_s <= 1200 and max(drive.stale_s) <= 5
    assert drive.poses == list(range(595)) and drive.host.health["uptime_s"] > 110
    assert drive.host.map.hypotheses == smooth_map().hypotheses


def test_even_a_map_of_pure_noise_keeps_to_the_budget():
    drive = Drive(rough_map)
    assert drive.bytes_s <= 1200 and drive.host.map_time_s > 110


def test_a_fault_is_sent_at_once_and_readings_keep_to_a_tight_budget():
    def each_second(drive, published, second):
        held.append((drive.host.health.get("faults"), drive.host.readings and drive.host.readings.x_m))
        drive.peer.wants_readings = True
        published.readings = Readings(second, 0.0, dict.fromkeys(("temp (C)", "depth (m)"), 1.0))
        published.faults = published.health["faults"] = pack_briefly([f"fault {second // 7}"])

    held = []
    drive = Drive(rough_map, budget=800, each_second=each_second)
    assert [faults for faults, _ in held[1:]] == [[f"fault {second // 7}"] for second in range(119)]
    assert max(second - read_at for second, (_, read_at) in enumerate(held) if second > 3) <= 3
    assert drive.bytes_s <= 800


def test_the_hosts_map_is_as_new_as_it_is_said_to_be():
    def rising(second):
        return dataclasses.replace(field, mean=field.mean + second)

    field = smooth_map()
    host = Drive(rising, seconds=20).host
    assert np.all(host.map.mean - field.mean > host.map_time_s - 0.5) and host.map_time_s >= 15


def test_map_detail_gives_way_and_poses_never_do():
    drives = [Drive(smooth_map, budget=budget) for budget in (3000, 800, 300)]
    assert all(drive.poses == list(range(595)) for drive in drives)
    assert drives[0].bytes[Tiles] > drives[1].bytes[Tiles] > 10 * drives[2].bytes[Tiles]
    assert drives[1].bytes_s <= 800 and [drive.peer.over_budget for drive in drives] == [False, False, True]


def test_only_tiles_that_change_are_sent():
    def one_spot(second):
        mean = field.mean.copy()
        mean[0, 40, 40] += second
        return dataclasses.replace(field, mean=mean)

    field = smooth_map(nx=100, ny=100)
    first, whole = Drive(one_spot, seconds=10), Drive(one_spot, seconds=40)
    assert whole.bytes[Tiles] - first.bytes[Tiles] < 30 * 250 and max(whole.stale_s[200:]) <= 5


def test_a_map_sent_coarsely_is_refined_once_it_rests():
    drive = Drive(lambda second: smooth_map(min(second, 20)), seconds=45, budget=800)
    assert_close(drive.host.map, smooth_map(20))


def test_a_host_that_reads_nothing_for_a_while_ends_with_the_right_map_and_every_pose():
    drive = Drive(lambda second: smooth_map(min(second, 15), channels=("a", "b")[: 1 + (second > 8)]), 40, (5, 18))
    assert_close(drive.host.map, smooth_map(15, channels=("a", "b")))
    assert drive.poses == list(range(195))


def through_tiles(field):
    sender = TileSender(tiled := TiledMap(0.0, field))
    receiver = TileReceiver(tiled.layout)
    while message := sender.next_message(1e9, 1e9):
        receiver.add(message)
    assert receiver.complete
    return receiver.summary()


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 3), st.integers(-12, 12), st.floats(-1e6, 1e6))
def test_tiles_are_true_to_a_fraction_of_the_error_bar_in_any_units(nx, ny, channel_count, power, offset):
    field = smooth_map(nx, nx, ny, "abc"[:channel_count], offset)
    field = dataclasses.replace(field, mean=field.mean * 10.0**power, sd=field.sd * 10.0**power)
    assert_close(through_tiles(field), field)


def test_values_that_are_not_finite_spoil_only_their_own_tile():
    field = smooth_map()
    field.mean[0, 0, :2], field.sd[0, 1, :3] = (np.nan, np.inf), (np.nan, 0, np.inf)
    held = through_tiles(field)
    assert np.argwhere(~np.isfinite(held.mean[0])).tolist() == [[0, 0], [1, 0]], "NaN arrives as unmapped"
    assert np.allclose(held.mean[0, 16:], field.mean[0, 16:], atol=0.1)
