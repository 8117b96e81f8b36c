"""Map files over the link, with the test in the service's place."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest

from hostlink.link.host.map_transfer import fetch_map, send_map
from hostlink.link.protocol.map_messages import MAX_FILE_BYTES, digest_of
from hostlink.link.robot import map_exchange, server
from hostlink.model.errors import InputError, RunError
from tests.hostlink.link.support import Relay, Robot, pair, wait_for
from tests.hostlink.link.test_messages import raw_host, read_until

FILE = np.random.default_rng(0).bytes(400_000)


@pytest.fixture
def pool():
    with ThreadPoolExecutor(1) as pool:
        yield pool


def received(robot):
    wait_for(lambda: robot.link.maps.incoming.waiting)
    return robot.link.maps.incoming.take()


def outage_once(relay):
    """A progress callback that cuts the link after the first bytes."""
    seen = []

    def progress(done, _):
        if done and not seen:
            target, relay.target = relay.target, None
            wait_for(lambda: len(relay._selector.get_map()) == 1)
            relay.target = target
        seen.extend([done] * bool(done))

    return progress, seen


def test_a_paired_host_sends_and_fetches_through_an_outage_without_beginning_again(tmp_path, pool):
    with Robot(tmp_path, pairing="always") as robot, Relay(robot.address) as relay:
        pair(tmp_path, relay.address)
        sending = pool.submit(send_map, relay.address, FILE, 20, outage_once(relay)[0])
        assert received(robot) == FILE and not sending.done()
        robot.link.maps.incoming.conclude(None)
        sending.result()
        assert relay.to_robot < 1.5 * len(FILE)

        progress, seen = outage_once(relay)
        fetching = pool.submit(fetch_map, relay.address, 20, progress)
        wait_for(robot.link.maps.outgoing.begin)
        robot.link.maps.outgoing.offer(FILE)
        assert fetching.result() == FILE and seen == sorted(set(seen)) and not robot.link.maps.outgoing.begin()


def test_the_robots_causes_reach_the_host(tmp_path, pool):
    with Robot(tmp_path) as robot:
        sending = pool.submit(send_map, robot.address, b"map")
        assert received(robot) == b"map"
        robot.link.maps.incoming.conclude("it is upside down")
        with pytest.raises(InputError, match="refused the map, and keeps its own: it is upside down"):
            sending.result()
        fetching = pool.submit(fetch_map, robot.address)
        wait_for(robot.link.maps.outgoing.begin)
        robot.link.maps.outgoing.fail("there is none")
        with pytest.raises(RunError, match="gave no map: there is none"):
            fetching.result()


def test_a_host_that_is_not_paired_can_do_neither(tmp_path):
    with Robot(tmp_path / "robot", pairing="always") as robot:
        for transfer in (lambda: send_map(robot.address, FILE, 20), lambda: fetch_map(robot.address, 20)):
            with pytest.raises(InputError, match="pair"):
                transfer()
        assert not robot.link.maps.incoming.waiting and not robot.link.maps.outgoing.begin()


def test_a_robot_that_hangs_up_on_the_parts_is_named_as_perhaps_too_old(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_HANG_UP_BYTES", 4096)
    with Robot(tmp_path) as robot, pytest.raises(RunError, match="older than this, upgrade it; nothing has changed"):
        send_map(robot.address, FILE, 4)
    assert not robot.link.maps.incoming.waiting


def test_oversized_rival_disordered_damaged_and_abandoned_files_are_refused_or_dropped(tmp_path, monkeypatch):
    def ask(*request):
        host.send(msgpack.packb(request))
        return read_until(host, "put-map-state")[1:]

    put = ("put-map", 1, digest_of(b"abcd"), 4)
    with Robot(tmp_path) as robot, raw_host(robot.address) as host:
        assert ask("put-map", 1, b"", MAX_FILE_BYTES + 1)[0] == "refused"
        assert ask(*put) == ["receiving", 0, ""]
        for part in ((1, 0, b"ab"), (2, 2, b"cd"), (1, 3, b"d"), (1, 2, b"cde")):
            host.send(msgpack.packb(["put-map-part", *part]))
        assert ask(*put)[:2] == ["receiving", 2] and robot.link.counts["map parts out of turn"] == 3
        assert "another map is being sent" in ask("put-map", 2, digest_of(b"else"), 4)[2]
        host.send(msgpack.packb(["put-map-part", 1, 2, b"XX"]))
        assert received(robot) is None and "checksum" in ask(*put)[2]
        assert ask("put-map", 3, *put[2:])[:2] == ["receiving", 0]
        monkeypatch.setattr(map_exchange, "KEEP_S", 0.0)
        wait_for(lambda: robot.link.counts["maps from hosts left unfinished"])


def test_a_robot_that_is_not_there_fails_cleanly(tmp_path):
    with contextlib.closing(Robot(tmp_path).link) as link:
        address = link.endpoint
    with pytest.raises(RunError, match=r"gave up after 0\.5 s.*nothing has changed"):
        send_map(address, FILE, 0.5)
