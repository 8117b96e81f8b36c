"""The releases' stored messages, keys and documented examples, against today's two ends of the link."""

import base64
import contextlib
import io
import json
import shutil
import subprocess
import sys
import threading

import msgpack
import numpy as np
import pytest
import zmq

from hostlink.link.host.live import LiveState
from hostlink.link.protocol.messages import decode_reply, decode_request, encode
from tests.release.support import (
    CAPTURE,
    HOST_KEY,
    RELEASED_ADDRESS,
    V1,
    V2,
    Host,
    Robot,
    begins_with,
    columns,
    command,
    differences,
    frames,
    records,
    running,
    stored,
    unpacked,
    wait_for,
    watching,
)

EXAMPLES = stored("surface/examples.json")["python"]
MAP = stored("robots/calibrated/expected.json")
SUMMARIES = {"poses", "health", "hypotheses", "layout", "tiles"}


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    """Today's robot, parked, with the release's map, ring and keys. Only paired hosts get in."""
    with contextlib.ExitStack() as stack:
        yield Robot(stack, tmp_path_factory.mktemp("robot"), "calibrated", '[link]\npairing = "always"\n')


def example(code, address):
    assert RELEASED_ADDRESS in code
    return code.replace(RELEASED_ADDRESS, address)


def connect(stack, robot):
    return stack.enter_context(contextlib.closing(Host(robot.address, paired=True)))


def fixes_at(host):
    return [each[2:5] for each in host.inputs() if each[0] == "fix"]


def assert_holds_the_released_drive(out):
    for stream in ("poses", "inputs"):
        assert begins_with(records(out, stream), records(CAPTURE, stream)), stream
    then, now = columns(CAPTURE / "field.csv"), columns(out / "field.csv")
    for name, values in then.items():
        assert now[name] == pytest.approx(values, rel=1e-6), name
    link = json.loads((out / "summary.json").read_text())["link"]
    assert link["complete"] and link["exact_map"] and not link["gaps"]


def has_shape(today, released):
    """Whether a message has the released fields, with their types. It may have more."""
    return len(today) >= len(released) and all(
        type(now) is type(then) or None in (now, then) for now, then in zip(today, released, strict=False)
    )


def test_todays_robot_answers_the_released_hosts_messages(robot, stack):
    host, heard = connect(stack, robot), {}
    released = {message[0]: message for message in map(msgpack.unpackb, frames("robot"))}
    answers = {
        "subscribe": {"hello", *SUMMARIES},
        "ping": {"pong"},
        "fetch": {"records"},
        "get-map": {"map-part"},
        "get-panorama": {"panorama"},
    }
    for frame in frames("host"):
        host.socket.send(frame)
        request = msgpack.unpackb(frame)
        awaited = set(answers.get(request[0], ()))
        while awaited:
            message = host.receive()
            heard[message[0]] = message
            awaited.discard(message[0])
        if request[0] == "fetch":
            assert begins_with(unpacked(heard["records"][6]), records(CAPTURE, request[1]))

    assert [kind for kind in heard.keys() & released.keys() if not has_shape(heard[kind], released[kind])] == []
    assert heard["hello"][1:3] == released["hello"][1:3]  # the version, and the name of the ring
    assert heard["layout"][:6] == released["layout"]
    assert heard["pong"][1] == 12.5 and heard["pong"][5:7] == [0, 1]  # the fix is understood, and is too old
    assert has_shape(heard["poses"][2][0], records(CAPTURE, "poses")[0])
    assert has_shape(msgpack.unpackb(heard["map-part"][4]), msgpack.unpackb(released["map-part"][4]))
    health = connect(stack, robot).ask(["subscribe", 1], "health")[0]
    assert released["health"][1].keys() <= health.keys()


def test_the_released_examples_talk_to_todays_robot(robot, stack):
    client, keys = EXAMPLES["messages.md"]
    keys = keys.replace("KEY_FILE", repr(str(HOST_KEY)))
    client = example(client, robot.address).replace("robot.connect", f"import json\n{keys}robot.connect")
    with running([sys.executable, "-c", client], stdout=subprocess.PIPE) as process:
        assert len([float(word) for word in process.stdout.readline().split()]) == 4

    assert command("pair", "join", robot.address, "--was", RELEASED_ADDRESS) == 0
    exec(example(*EXAMPLES["link.md"], robot.address), {})
    host = connect(stack, robot)
    host.subscribe()
    assert wait_for(lambda: [1.2, 0.4, 0.02] in fixes_at(host), "the fix to be recorded")


def test_the_released_pairing_code_gives_the_released_keys(robot, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((V1 / "host/pairing-code.txt").read_bytes())))
    assert command("pair", "join", robot.address) == 0
    kept = tmp_path / "host/fieldslap/robots" / f"{robot.address.replace(':', '_')}.key"
    assert differences(json.loads(HOST_KEY.read_text()), json.loads(kept.read_text())) == []


def test_the_console_keeps_its_commands(stack, tmp_path, capsys, monkeypatch):
    robot = Robot(stack, tmp_path, "calibrated")
    monkeypatch.setattr(sys, "stdin", io.StringIO("yes\n"))
    forms = {
        "map [CHANNEL] [sd]": ["map", "map mag", "map mag sd"],
        "set pose X Y HEADING [SIGMA]": ["set pose 1 1 0", "set pose 1 1 0 0.1"],
    }
    for usage in stored("surface/console.json"):
        for line in forms.get(usage, [usage]):
            assert robot.console(*line.split()) == 0 and capsys.readouterr().out, line
    assert list((robot.state / "checkpoints/kept").iterdir()), "`reset map` keeps a copy"


class RecordedRobot:
    """Answers a host with the release's recorded messages, and keeps what the host said."""

    def __init__(self, stack, greeting=("hello", *SUMMARIES, "alive")):
        self.requests = []
        self._replies = [(msgpack.unpackb(frame), frame) for frame in frames("robot")]
        self._greeting = greeting
        context = stack.enter_context(zmq.Context())
        self._socket = stack.enter_context(context.socket(zmq.ROUTER))
        self._socket.linger = 0
        self.address = f"127.0.0.1:{self._socket.bind_to_random_port('tcp://127.0.0.1')}"
        self._stopping = threading.Event()
        thread = threading.Thread(target=self._serve)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._stopping.set)

    def _serve(self):
        while not self._stopping.is_set():
            if self._socket.poll(50):
                route, frame = self._socket.recv_multipart()
                self.requests.append(request := msgpack.unpackb(frame))
                for reply, recorded in self._replies:
                    if self._answers(reply, request):
                        self._socket.send_multipart([route, recorded])

    def _answers(self, reply, request):
        if request[0] == "subscribe":
            return reply[0] in self._greeting
        if request[0] == "fetch":
            return reply[:2] == ["records", request[1]]
        return reply[0] == {"ping": "pong", "get-map": "map-part", "get-panorama": "panorama"}.get(request[0])


def test_todays_capture_takes_the_released_robots_messages(stack, tmp_path):
    robot = RecordedRobot(stack, ("hello", *SUMMARIES, "alive", "closing"))
    assert command("capture", robot.address, "--out", tmp_path / "out", "--seconds", 0) == 0
    assert_holds_the_released_drive(tmp_path / "out")
    assert differences(columns(CAPTURE / "poses.csv"), columns(tmp_path / "out/poses.csv")) == []
    assert (
        json.loads((tmp_path / "out/summary.json").read_text())["dropped"] == stored("capture/summary.json")["dropped"]
    )

    released = {request[0]: request for request in map(msgpack.unpackb, frames("host"))}
    assert robot.requests[0][:2] == ["subscribe", 1]
    assert [each for each in robot.requests if each[0] in released and not has_shape(each, released[each[0]])] == []


@pytest.mark.parametrize("released", [CAPTURE, V2 / "capture"], ids=["v1", "v2"])
def test_a_released_capture_is_resumed(released, robot, tmp_path):
    out = shutil.copytree(released, tmp_path / "out", copy_function=shutil.copy)
    assert command("pair", "join", robot.address, "--was", RELEASED_ADDRESS) == 0
    assert command("capture", robot.address, "--out", out, "--seconds", 0) == 0
    for stream in ("poses", "inputs"):
        assert begins_with(records(out, stream), records(released, stream)), stream
    assert len(columns(out / "poses.csv")["t"]) > len(columns(released / "poses.csv")["t"])


def test_todays_capture_understands_a_refusal(stack, tmp_path):
    assert command("capture", RecordedRobot(stack, ["refused"]).address, "--out", tmp_path / "out", "--seconds", 0) == 2


def test_todays_watch_decodes_the_released_tiles_and_panorama(stack):
    with watching(RecordedRobot(stack).address) as get:

        def status():
            now = get("/api/status")[1]
            return None not in (now["map"], now["picture"], now["pose"], now["robots"][0]["link"]["map_lag_s"]) and now

        now = wait_for(status, "the map and the panorama")
        assert now["pose"][:4] == records(CAPTURE, "poses")[-1][1:5]
        (jpeg,) = [each[2] for each in map(msgpack.unpackb, frames("robot")) if each[0] == "panorama"]
        assert get(f"/api/picture?revision={now['picture']}")[1] == jpeg
        for channel, mean, sd in zip(MAP["channels"], MAP["mean"], MAP["sd"], strict=True):
            view = get(f"/api/map?revision={now['map']}&channel={channel}")[1]
            assert np.all(np.abs(layer(view["mean"]) - np.ravel(mean)) < np.ravel(sd) / 2), channel
            assert layer(view["sd"]) == pytest.approx(np.ravel(sd), rel=0.05), channel


@pytest.mark.parametrize(("end", "decode"), [("host", decode_request), ("robot", decode_reply)])
def test_the_second_releases_messages_keep_every_field(end, decode):
    for frame in frames(end, V2):
        then, now = msgpack.unpackb(frame), msgpack.unpackb(encode(decode(frame)))
        assert now[: len(then)] == then


def test_the_second_releases_tiles_and_extent_give_its_live_map():
    state, expected = LiveState(), stored("messages/live-map.json", V2)
    for frame in frames("robot", V2):
        state.apply(decode_reply(frame))
    assert list(state.map.channels) == expected["channels"]
    for name in ("x_m", "y_m", "mean", "sd"):
        np.testing.assert_allclose(getattr(state.map, name), np.array(expected[name], float), atol=1e-9)


def layer(view):
    return view["low"] + (view["high"] - view["low"]) * np.frombuffer(base64.b64decode(view["shares"]), "<f4")
