"""Cut, oversized and malformed messages, each way, and peers that are slow or broken."""

import contextlib
import socket
import threading
import zlib
from collections import Counter

import msgpack
import msgspec
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from hostlink.link.host.client import RobotClient
from hostlink.link.host.connection import MALFORMED_MESSAGES, Connection
from hostlink.link.host.download import Download
from hostlink.link.host.live import LiveState
from hostlink.link.protocol import messages
from hostlink.link.protocol.settings import Address
from hostlink.link.protocol.tiles import TiledMap, TileSender
from hostlink.link.robot import connection_limiter, server
from hostlink.recording import records
from hostlink.recording.records import Malformed
from tests.hostlink.building import building
from tests.hostlink.link.support import Robot, pose, smooth_map, wait_for

TILED = TiledMap(1.0, smooth_map())
POSE = records.encode_pose(pose(0, 1.0), None)
MAP = records.encode_map(1.0, smooth_map(nx=2, ny=2), exact=True)
CORRIDOR = building(0)
SPARSE_MAP = records.encode_map(1.0, CORRIDOR, exact=True)
REQUESTS = [
    ["subscribe", 1, True, True, True],
    ["ping", 1.5],
    ["fetch", "poses", 0, 0, 1000],
    ["fetch", "inputs", 0, 3, 1000],
    ["get-map", 1, 10, 1000],
    ["get-panorama", 0],
    ["fix", 1.0, 2.0, 3.0, 0.1],
    ["done"],
    ["put-map", 7, bytes(32), 5],
    ["put-map-part", 7, 0, b"map"],
    ["get-map-file", 0, 0, 1000],
]
REPLIES = [
    ["hello", 1, "log", 5, 0, True],
    ["poses", 0, [msgpack.unpackb(POSE)]],
    ["health", {"counts": {"a": 1}, "warnings": ["b"]}],
    ["hypotheses", {"temp": [[1.0, 1.0, 0.1, 1.0]]}],
    msgpack.unpackb(messages.encode(TILED.layout)),
    msgpack.unpackb(messages.encode(TileSender(TILED).next_message(1e9, 1e9))),
    ["extent", [-1.6, 3.0], [0.0, 3.0], 47, 31, 1, 0],
    msgpack.unpackb(messages.encode(TileSender(TiledMap(1.0, CORRIDOR)).next_message(1e9, 1))),
    ["closing"],
    ["pong", 0.0, 1.0, 1, 1, 0, 0],
    ["records", "poses", 5, 0, False, "", messages.deflate_records([POSE])],
    ["records", "inputs", 5, 0, False, "{}", zlib.compress(msgpack.packb([["sample", 1.0, {"temp": 2.0}]]))],
    ["map-part", 1, 0, len(MAP), MAP],
    ["map-part", 1, 0, len(SPARSE_MAP), SPARSE_MAP],
    ["panorama", 1, b"jpeg"],
    ["readings", 1.0, 2.0, {"temp": 20.5}],
    ["put-map-state", "refused", 5, "it is damaged"],
    ["map-file-part", 1, 0, 3, bytes(32), b"map", ""],
]
SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text("a\x1b", max_size=3)
VALUES = st.recursive(
    SCALARS | st.binary(max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["counts", "warnings", 1]), inner),
    max_leaves=6,
)


@st.composite
def harmed(draw, sound):
    """A sound message with a value swapped at any depth, or with its bytes cut or overwritten."""

    def swap(value):
        if not isinstance(value, list) or not value or not draw(st.integers(0, 5)):
            return draw(VALUES)
        index = draw(st.integers(0, len(value) - 1))
        return [*value[:index], swap(value[index]), *value[index + 1 :]]

    message = draw(st.sampled_from(sound))
    if draw(st.booleans()):
        return msgpack.packb(swap(message))
    data = msgpack.packb(message)
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=4)) + draw(st.sampled_from([b"", data[start + 1 :]]))


@contextlib.contextmanager
def raw_host(address, subscribe=True, **options):
    with zmq.Context.instance().socket(zmq.DEALER) as dealer:
        for name, value in {"linger": 0, "rcvtimeo": 60_000, "sndtimeo": 60_000, **options}.items():
            setattr(dealer, name, value)
        dealer.connect(f"tcp://{address}")
        if subscribe:
            dealer.send(msgpack.packb(["subscribe", 1, True]))
        yield dealer


def read_until(dealer, *start):
    while (message := msgpack.unpackb(dealer.recv()))[: len(start)] != list(start):
        pass
    return message


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    with Robot(tmp_path_factory.mktemp("robot")) as robot:
        robot.drive(10)
        robot.link.publish_map(smooth_map())
        yield robot


def assert_serves(robot):
    with RobotClient(robot.address) as client:
        wait_for(lambda: client.state.pose and client.state.map)
    assert not robot.link.counts["link faults"]


@pytest.mark.parametrize(("sound", "decode"), [(REQUESTS, messages.decode_request), (REPLIES, messages.decode_reply)])
def test_a_message_cut_at_any_byte_is_malformed_and_one_that_has_grown_is_not(sound, decode):
    for message in sound:
        data = msgpack.packb(message)
        assert decode(msgpack.packb([*message, "later"])) == decode(data)
        for length in range(len(data)):
            with pytest.raises(Malformed):
                decode(data[:length])


@given(st.lists(harmed(REQUESTS), min_size=4, max_size=12))
def test_the_robot_counts_harmed_requests_and_goes_on_answering(robot, requests):
    malformed = Counter()
    for data in requests:
        try:
            malformed["count"] += isinstance(messages.decode_request(data), messages.Subscribe)
        except Malformed:
            malformed["count"] += 1
    before = robot.link.counts["malformed requests"]
    with raw_host(robot.address) as dealer:
        for data in requests:
            dealer.send(data)
        dealer.send(msgpack.packb(["ping", -7.0]))
        read_until(dealer, "pong", -7.0)
        dealer.send(msgpack.packb(["done"]))
    assert robot.link.counts["malformed requests"] - before == malformed["count"]
    assert not robot.link.counts["link faults"]


@given(st.lists(harmed(REPLIES), min_size=10, max_size=20))
def test_a_harmed_reply_is_malformed_or_harmless(replies):
    state = LiveState()
    state.apply(TILED.layout)
    for data in replies:
        with contextlib.suppress(Malformed):
            state.apply(message := messages.decode_reply(data))
            if isinstance(message, messages.Records):
                message.unpack()
    assert state.map is None or state.map.mean.shape == state.map.sd.shape


@given(st.lists(harmed(REPLIES[1:]) | st.sampled_from(REPLIES).map(msgpack.packb), min_size=10, max_size=25))
def test_capture_outlives_a_robot_that_sends_harmed_replies(tmp_path_factory, replies):
    with zmq.Context.instance().socket(zmq.ROUTER) as router:
        router.linger, router.rcvtimeo = 0, 60_000
        connection = Connection(f"127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}")
        download = Download(connection, tmp_path_factory.mktemp("capture"), inputs=True, wait_s=0)
        (thread := threading.Thread(target=download.run, daemon=True)).start()
        route, _ = router.recv_multipart()
        sent = [msgpack.packb(REPLIES[0]), *replies, b"\xc1"]
        for data in sent:
            router.send_multipart([route, data])
        wait_for(lambda: connection.received_bytes == sum(map(len, sent)) or not thread.is_alive())
        download.stop_now = True
    thread.join(60)
    download.release()
    assert not thread.is_alive() and download.failure is None and connection.counts[MALFORMED_MESSAGES]


def test_small_messages_that_stand_for_huge_ones_are_malformed():
    bomb = zlib.compress(bytes(messages.MAX_REPLY_BYTES + 1))
    with pytest.raises(Malformed, match="too large"):
        messages.Records("poses", 0, 0, False, "", bomb).unpack()
    with pytest.raises(Malformed, match="too large"):
        LiveState().apply(msgspec.structs.replace(TILED.layout, nx=1 << 20, ny=1 << 20))
    with pytest.raises(Malformed):
        messages.decode_reply(b"\x92\xa6health\x81\xa1a" + b"\x91" * 100_000 + b"\xc0")


def test_an_oversized_request_is_counted_and_its_sender_hung_up_on(robot):
    with raw_host(robot.address, reconnect_ivl=-1) as dealer:
        read_until(dealer, "hello")
        with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            dealer.send(bytes(messages.MAX_REQUEST_BYTES + 1))
            wait_for(lambda: robot.link.counts["oversized requests"] == 1)
            dealer.send(bytes(1 << 20))
            assert monitor.poll(60_000)
            dealer.disable_monitor()
    assert_serves(robot)


def test_a_message_without_end_is_cut_off(robot):
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01NULL".ljust(55, b"\0")  # ZMTP 3.1
    ready = b"\x04\x1c\x05READY\x0bSocket-Type\0\0\0\x06DEALER"
    with socket.create_connection(Address.parse(robot.address), timeout=60) as peer, pytest.raises(ConnectionError):
        peer.sendall(greeting + ready)
        wait_for(lambda: b"READY" in peer.recv(4096, socket.MSG_PEEK))
        for _ in range(20_000):
            peer.sendall((b"\x01\xff" + bytes(255)) * 100)  # each frame says that more follow
    assert robot.link.counts["connections cut: a message without end"] == 1
    assert_serves(robot)


def test_idle_connections_use_up_neither_the_robots_files_nor_a_hosts_place(robot):
    with contextlib.ExitStack() as stack:
        read_until(dealer := stack.enter_context(raw_host(robot.address, reconnect_ivl=-1)), "hello")
        for _ in range(connection_limiter.MAX_CONNECTIONS + 20):
            stack.enter_context(socket.create_connection(Address.parse(robot.address)))
        wait_for(lambda: robot.link.counts["connections cut: too many connections"] >= 21)
        assert_serves(robot)
        dealer.send(msgpack.packb(["ping", 1.0]))
        read_until(dealer, "pong")


def test_one_host_too_many_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_HOSTS", 1)
    with Robot(tmp_path) as robot, raw_host(robot.address) as first:
        read_until(first, "hello")
        with RobotClient(robot.address) as second:
            wait_for(lambda: second.problem == "the robot has too many hosts")


def test_a_host_that_asks_and_never_reads_is_dropped_while_another_gets_every_pose(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "DEAD_HOST_S", 3.0)
    with (
        Robot(tmp_path, bulk_budget=1e9) as robot,
        raw_host(robot.address, rcvhwm=1, rcvbuf=4096, reconnect_ivl=-1) as deaf,
        RobotClient(robot.address, history=10**6) as client,
    ):
        robot.link.publish_map(smooth_map(nx=130, ny=130))
        wait_for(lambda: robot.link.host_count == 2)

        def dropped():
            robot.drive(1)
            with contextlib.suppress(zmq.Again):
                deaf.send(msgpack.packb(["get-map", 0, 0, 1 << 20]), zmq.NOBLOCK)
            return robot.link.host_count == 1

        wait_for(dropped)
        taken = []
        wait_for(lambda: taken.extend(client.take_poses()) or len(taken) >= robot.number)
    assert [each.x_m for each in taken] == list(range(robot.number))
