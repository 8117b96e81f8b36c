"""Each end of the link against the release's other end: its recorded messages, its examples and its own code."""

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

from fieldslap import FixSender
from hostlink.formats.result_files import read_field_csv
from hostlink.recording.reader import Recording
from tests.hostlink.building import assert_filled_in, building
from tests.hostlink.link import support as made_up
from tests.release.support import (
    CAPTURE,
    HOST_KEY,
    PATIENCE_S,
    RELEASED_ADDRESS,
    V1,
    Host,
    Robot,
    begins_with,
    columns,
    command,
    differences,
    environment,
    frames,
    records,
    running,
    stored,
    unpacked,
    wait_for,
    watching,
)
from tests.support import ROOT

RELEASE = "edb99b6"
EXAMPLES = stored("surface/examples.json")["python"]
MAP = stored("robots/calibrated/expected.json")
SUMMARIES = {"poses", "health", "hypotheses", "layout", "tiles"}


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    """Today's robot, parked, with the release's map, ring and keys. Only paired hosts get in."""
    with contextlib.ExitStack() as stack:
        yield Robot(stack, tmp_path_factory.mktemp("robot"), "calibrated", '[link]\npairing = "always"\n')


@pytest.fixture(scope="module")
def released_code(tmp_path_factory):
    """A copy of the released commit. Without it, the recorded messages still test both ends."""
    git = ["git", "-C", ROOT]
    if not shutil.which("git") or subprocess.run([*git, "cat-file", "-e", RELEASE], capture_output=True).returncode:
        pytest.skip(f"this copy of the project has no git history back to {RELEASE}")
    folder = tmp_path_factory.mktemp("released")
    subprocess.run(["tar", "-x", "-C", folder], input=subprocess.check_output([*git, "archive", RELEASE]), check=True)
    assert released_python(folder, "-c", "import hostlink; print(hostlink.__file__)").startswith(str(folder))
    return folder


def released_python(folder, *words, stdin=""):
    words = [sys.executable, *map(str, words)]
    done = subprocess.run(
        words, cwd=folder, env=environment(folder), input=stdin, capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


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


def test_a_released_host_captures_todays_robot_and_sends_it_fixes(robot, released_code, stack, tmp_path):
    def host(*words, stdin=""):
        return released_python(released_code, "-m", "fieldslap", *words, stdin=stdin)

    host("pair", "join", robot.address, "--was", RELEASED_ADDRESS)
    host("send-fixes", robot.address, stdin="0.75 1.25 0.5\n")
    reader = connect(stack, robot)
    reader.subscribe()
    wait_for(lambda: [0.75, 1.25, 0.5] in fixes_at(reader), "the fix to be recorded")
    host("capture", robot.address, "--out", tmp_path / "out", "--seconds", 0)
    assert_holds_the_released_drive(tmp_path / "out")
    assert len(records(tmp_path / "out", "poses")) > len(records(CAPTURE, "poses"))
    assert [0.75, 1.25, 0.5] in [each[2:5] for each in records(tmp_path / "out", "inputs")]
    dropped = json.loads((tmp_path / "out/summary.json").read_text())["dropped"]
    assert [cause for cause in dropped if "malformed" in cause] == []


def test_a_released_host_follows_a_map_with_no_bounds_and_fetches_the_last(released_code, stack, tmp_path):
    robot, out = stack.enter_context(made_up.Robot(tmp_path / "state")), tmp_path / "out"
    words = [sys.executable, "-m", "fieldslap", "capture", robot.address, "--out", out]
    robot.drive(5)
    with running(words, released_code, cwd=released_code) as capture:
        wait_for(lambda: made_up.held_poses(out), "the first poses")
        for field in (building(20), building(60)):
            robot.drive(5)
            robot.link.publish_map(field)

            def live_copies(shape=field.mean.shape):
                return [each for _, each in Recording(out).maps() if each.mean.shape == shape]

            assert_filled_in(wait_for(live_copies, "the live map")[-1], field, 0.2)
        capture.terminate()
        assert capture.wait(PATIENCE_S) == 0
    assert_filled_in(read_field_csv(out / "field.csv"), field)
    summary = json.loads((out / "summary.json").read_text())
    assert columns(out / "poses.csv")["x"] == list(range(15)) and summary["link"]["exact_map"]
    assert not summary["dropped"]


def test_todays_host_captures_a_released_robot_and_sends_it_fixes(released_code, stack, tmp_path):
    shutil.copytree(V1 / "robots/calibrated/state/keys", tmp_path / "state/keys")
    # The release's link and ring with numbered poses in place of an estimator, so that it compiles no kernel.
    words = [sys.executable, "-m", "tests.link.made_up_robot", tmp_path / "state", "127.0.0.1:0", "--frame-bytes", 500]
    process = stack.enter_context(running(words, released_code, cwd=released_code, stdout=subprocess.PIPE))
    (address,) = json.loads(process.stdout.readline())
    assert command("pair", "join", address, "--was", RELEASED_ADDRESS) == 0
    with FixSender(address, timeout_s=PATIENCE_S) as sender:
        assert sender.send(1.0, 2.0, 0.1)
    assert sender.counts == {"taken by the robot": 1}

    out = tmp_path / "out"
    assert command("capture", address, "--out", out, "--seconds", 1) == 0
    process.terminate()
    assert process.wait(PATIENCE_S) == 0
    for stream in ("poses", "inputs"):
        assert begins_with(records(tmp_path / "state", stream), records(out, stream)), stream
    numbers = columns(out / "poses.csv")["x"]
    assert numbers == list(range(len(numbers)))
    link = json.loads((out / "summary.json").read_text())["link"]
    assert link["complete"] and link["exact_map"] and len(columns(out / "field.csv")["temp"]) == 31 * 31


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


def layer(view):
    return view["low"] + (view["high"] - view["low"]) * np.frombuffer(base64.b64decode(view["shares"]), "<f4")
