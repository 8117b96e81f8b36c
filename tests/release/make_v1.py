"""Writes `fixtures/v1` with the released code. It imports that commit's modules, and does not run on later ones.

cd CHECKOUT_OF_edb99b6 && PYTHONPATH=. python THIS_FILE NEW_FOLDER
"""

# isort: skip_file
import contextlib
import dataclasses
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
import typing
import urllib.request
from pathlib import Path

import msgpack
import msgspec
import surface
import tomli_w
import zmq

import fieldslap
from fieldslap.cli import main
from hostlink.dashboard.feeds import SavedFeed
from hostlink.dashboard.server import Dashboard
from hostlink.events import Carried, Drive, ResetMap, Sample, Start
from hostlink.link import keys, messages
from hostlink.link.robot import RobotLink
from hostlink.link.settings import Address
from hostlink.saved import open_saved
from onboard.config import Config, configured_start, load_config
from onboard.engine import Engine
from onboard.service import console, keeper
from onboard.service.checkpoints import CheckpointStore
from onboard.service.inbox import Inbox
from onboard.service.loop import LiveLoop
from onboard.sim.mirror import MirrorSpec
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation
from tests.calibration import known

RELEASE = "edb99b6"
CHECKOUT = Path(fieldslap.__file__).resolve().parent.parent
BEGAN_S = 1e7  # ahead of the monotonic clock, so that the loop adds no poses of its own
CAMERA = MirrorSpec(size=(128, 96), centre=(63.0, 49.0), radii=(18.0, 38.0), pixel_noise=1.0, quality=50)
ROOM = Scenario(room_seed=0, size_m=(2.0, 2.0), fields=FIELDS[:2], odometry="ticks", frames=True, mirror=CAMERA)
DRIVE = dataclasses.replace(
    ROOM, seed=1, duration_s=12, route="eight", speed_m_s=0.6, spacing_m=0.4, frame_period_s=0.4, fix_sigma_m=0.03
)
CALIBRATIONS = [f"calibration/{name}.toml" for name in ("mirror", "ceiling", "wheels", "visual", "field")]
ROUTES = ["/", "/watch.css", "/watch.js", "/floor.js", "/panels.js", "/format.js", "/api/style"]
ROUTES += ["/api/status?robot=0&epoch=-1&held=0&t=1e9", "/api/map?revision=0&channel=mag", "/api/picture?revision=0"]

# No value is a default, except where the other choices would need a device, a pairing or another estimator.
EVERY_KEY = {
    "version": 1,
    "area": {"x": [-0.4, 2.4], "y": [-0.4, 2.4], "spacing": 0.4, "boundary": "torus"},
    "start": {"x": 0.9, "y": 1.1, "heading": 0.3, "sigma": 0.02, "heading_sigma": 0.03},
    "motion": {
        "position_noise": 0.006,
        "heading_noise": 0.021,
        "speed_scale_sigma": 0.04,
        "turn_bias_sigma": 0.008,
        "drift_sigma": 0.001,
        "lag": 0.01,
        "speed_gain": 1.01,
        "turn_gains": [1.02, 0.99],
    },
    "wheels": {"track": 0.2, "diameters": [0.065, 0.0651], "ticks_per_turn": 1440.0},
    "mirror": {
        "centre": [63.0, 49.0],
        "radii": [18.0, 38.0],
        "size": [128, 96],
        "mask": {"radii": [18.0, 38.0], "rows": ["...##...", "...##..."]},
    },
    "features": {
        "channels": ["redness", "blend"],
        "normalise": "brightness",
        "learn_mask": False,
        "mix": {
            "properties": ["fft1", "histogram9", "wavelet2"],
            "means": [0.1, 0.2, 0.3],
            "weights": {"blend": [1.0, 0.5, -0.25]},
        },
    },
    "ceiling": {"homography": [[0.01, 0.0, -0.5], [0.0, -0.01, 3.0], [0.0, 0.0, 1.0]], "sigma": 0.03},
    "field": {
        "length": 0.9,
        "sigma": 0.5,
        "noise": 0.1,
        "mean": 0.25,
        "hypotheses": [[0.8, 0.5], [1.6, 1.0]],
        "persist": True,
        "channel": {
            "temp": {"length": 1.0, "sigma": 1.5, "noise": 0.08, "mean": 21.0, "hypotheses": [[1.2, 1.5]]},
            "mag": {"noise": 0.3, "mean": 48.0, "hypotheses": [[0.8, 6.0]]},
        },
    },
    "trend": {"centres": [[1.0, 1.0]], "widths": [5.0], "noise": 0.002, "sigma": 0.5, "decay": 0.999},
    "serial": {"port": "board", "baud": 57600, "protocol": "lines", "poll_rate": 10.0, "timeout": 30.0},
    "camera": {
        "source": "none",
        "rate": 10.0,
        "size": [128, 96],
        "quality": 70,
        "delay": 0.01,
        "settle": 0.5,
        "timeout": 30.0,
        "exposure": 0.01,
        "gain": 2.0,
        "colour_gains": [1.5, 1.25],
    },
    "console": {"port": "uart", "baud": 9600},
    "link": {
        "listen": "127.0.0.1:0",
        "pairing": "auto",
        "budget": 50000.0,
        "bulk_budget": 3e6,
        "ring_mb": 20.0,
        "sync_interval": 2.0,
    },
    "state": {"dir": "state", "checkpoint_interval": 3.0, "after_reboot": "start"},
}


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(word) for word in words]) == 0, words
    return printed.getvalue()


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def write_json(path, value):
    write(path, json.dumps(value, indent=1) + "\n")


def write_calibrations(scratch):
    Simulation(dataclasses.replace(ROOM, duration_s=24, route="eight", frame_period_s=0.4)).write(scratch / "turn")
    Simulation(dataclasses.replace(ROOM, duration_s=60, route="eight", frames=False)).write(scratch / "eight")
    Simulation(dataclasses.replace(ROOM, duration_s=66, route="mow", frame_period_s=0.4)).write(scratch / "lanes")
    mirror, ceiling, wheels, visual, field = CALIBRATIONS
    command("calibrate", "mirror", scratch / "turn", "--out", mirror)
    command("calibrate", *known.marks(scratch / "marks", 0)[0], "--out", ceiling)
    command("calibrate", "wheels", scratch / "eight", "--out", wheels)
    selection = ("--count", 3, "--channels", 2)
    command("calibrate", "visual", scratch / "lanes", "--config", mirror, *selection, "--out", visual)
    command("calibrate", "field", scratch / "lanes", "--config", visual, "--out", field)
    for page in Path("calibration").glob("*.html"):
        page.unlink()
    write("calibration/located.csv", command("locate", *sorted(Path("run/frames").iterdir())[::4], "--map", visual))


def write_robots(simulation):
    """Three state folders: between them they hold both estimators that the service can run, and each kind of map."""
    tables = simulation.tables()
    service = {
        "serial": {"port": "board", "timeout": 30.0},
        "camera": {"source": "none"},
        "link": {"listen": "127.0.0.1:0"},
        "state": {"dir": "state"},
    }
    base = {name: tables[name] for name in ("area", "start", "wheels")} | service
    write("config/robot.toml", tomli_w.dumps(base))
    write("config/coarse.toml", tomli_w.dumps({"area": {"spacing": DRIVE.spacing_m}}))
    write("config/redrawn.toml", tomli_w.dumps({"field": {"persist": False}, "features": {"channels": ["fft2"]}}))
    write("config/every-key.toml", tomli_w.dumps(EVERY_KEY))
    assert not list(missing_keys(Config, EVERY_KEY))
    layers = {
        "calibrated": ["config/robot.toml", *CALIBRATIONS, "config/coarse.toml"],
        "every-key": ["config/every-key.toml"],
        "redrawn": ["config/robot.toml", "config/redrawn.toml"],
    }
    keeper.boot_id = lambda: "simulated"
    for name, paths in layers.items():
        write_robot(Path("robots", name), paths, simulation)


def write_robot(folder, paths, simulation):
    config, state, is_main = load_config(map(Path, paths)), folder / "state", folder.name == "calibrated"
    state.mkdir(parents=True)
    engine, link, store = Engine(config), RobotLink(config.link, state), CheckpointStore(state)
    engine.warm_up()
    link.start()
    loop = LiveLoop(config, engine, link, store, Inbox())
    loop.begin(BEGAN_S - 1)
    start = simulation.robot.start
    if is_main:  # the kinds of record that the drive does not have
        for event in (Drive(BEGAN_S - 0.9, 0.1, 0.2), Drive(BEGAN_S - 0.8, 0.0, 0.0, 0.5), Sample(BEGAN_S - 0.7, {})):
            loop.handle(event)
        loop.handle(Carried(BEGAN_S - 0.6))
        loop.handle(ResetMap(BEGAN_S - 0.5))
    loop.handle(Start(BEGAN_S, start.x, start.y, start.heading, start.sigma, start.heading_sigma))
    saved = False
    for event in simulation.events():
        loop.handle(dataclasses.replace(event, time_s=BEGAN_S + event.time_s))
        if event.time_s > 3 and not saved:  # so the last checkpoint is appended, and holds only what changed
            saved = store.save(engine.snapshot().arrays(), loop.keeper.note())
    loop.stop()
    loop.run()
    note, field = loop.keeper.note(), engine.snapshot().summary()
    if folder.name == "redrawn":
        note = msgspec.structs.replace(note, x_m=0.625, y_m=1.375, heading_rad=-0.5)
        store.save_pose(note)
    if is_main:
        time.sleep(1.5)  # for the ring to reach the disk
        command("capture", link.endpoint, "--out", "capture", "--seconds", 3)
        Path("capture/report.html").unlink()
        write_messages(link)
        write_keys(state)
    link.close()
    if not is_main:
        shutil.rmtree(state / "recording")
    start = configured_start(config, 0.0) if config.state.after_reboot == "start" else note
    expected = {
        "configs": paths,
        "pose": [start.x_m, start.y_m, start.heading_rad],
        "channels": field.channels,
        "hypotheses": msgspec.to_builtins(field.hypotheses),
        **{name: getattr(field, name).tolist() for name in ("x_m", "y_m", "mean", "sd")},
    }
    write(folder / "expected.json", json.dumps(expected) + "\n")


def write_keys(state):
    code = keys.RobotKeys(state).add_host("laptop")
    write("host/pairing-code.txt", code + "\n")
    os.environ["XDG_CONFIG_HOME"] = str(Path("host").resolve())
    keys.save_pairing(Address("127.0.0.1", 7707), keys.Pairing.from_code(code))


def write_messages(link):
    """One conversation with every kind of message. Each file is a msgpack array of the frames as they were sent."""
    requests, replies = [], []
    with zmq.Context() as context, context.socket(zmq.DEALER) as host:
        host.rcvtimeo, host.linger = 30_000, 1000
        host.connect(f"tcp://{link.endpoint}")

        def exchange(request, kind=None):
            if request:
                requests.append(messages.encode(request))
                host.send(requests[-1])
            while kind:
                replies.append(host.recv())
                if isinstance(reply := messages.decode_reply(replies[-1]), kind):
                    return reply

        exchange(messages.Subscribe(messages.PROTOCOL_VERSION), messages.Hello)
        while exchange(None, messages.Tiles).as_of_s is None:
            pass
        exchange(None, messages.Alive)
        exchange(messages.SendFix(-100.0, 1.25, 0.5, 0.03125))
        exchange(messages.Ping(12.5), messages.Pong)
        for stream in ("poses", "inputs"):
            assert not exchange(messages.Fetch(stream, 0, 0, messages.MAX_BATCH_BYTES), messages.Records).more
        exchange(messages.GetMap(0, 0, messages.MAX_BATCH_BYTES), messages.MapPart)
        exchange(messages.GetPanorama(0), messages.Panorama)
        closing = threading.Thread(target=link.close)
        closing.start()
        exchange(None, messages.Closing)
        exchange(messages.Done())
        closing.join()
    replies.append(messages.encode(messages.Refused("revoked")))
    Path("messages").mkdir()
    for name, frames, union in (("host", requests, messages.Request), ("robot", replies, messages.Reply)):
        kinds = {kind.__struct_config__.tag for kind in typing.get_args(union)}
        assert {msgpack.unpackb(frame)[0] for frame in frames} == kinds
        Path(f"messages/from-{name}.msgpack").write_bytes(msgpack.packb(frames))


def nested_tables(field):
    """The table types that a key may hold, each with whether it comes under names that the user chooses."""
    for kind in (field.type, *typing.get_args(field.type)):
        if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
            yield kind, typing.get_origin(field.type) is dict


def missing_keys(table, given):
    for field in msgspec.structs.fields(table):
        if field.name not in given:
            yield field.name
        for kind, named in nested_tables(field):
            yield from missing_keys(kind, given[field.name]["temp"] if named else given[field.name])


def config_choices():
    return [
        [table.name, field.name, choice]
        for table in msgspec.structs.fields(Config)
        for kind, _ in nested_tables(table)
        for field in msgspec.structs.fields(kind)
        if typing.get_origin(field.type) is typing.Literal
        for choice in typing.get_args(field.type)
    ]


def routes():
    answers = {}
    with contextlib.closing(SavedFeed(*open_saved(Path("capture")))) as feed, Dashboard([feed], 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for route in ROUTES:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(server.url + route[1:]) as answer:
                kind = answer.headers.get_content_type()
                answers[route] = {"type": kind, "keys": sorted(json.load(answer)) if kind.endswith("json") else []}
        server.shutdown()
    return answers


def write_surface():
    write_json("surface/commands.json", surface.command_line())
    write_json("surface/python.json", surface.python_interface())
    write_json("surface/fitted-attributes.json", surface.fitted_attributes())
    write_json("surface/config-choices.json", config_choices())
    write_json("surface/routes.json", routes())
    write_json("surface/console.json", [line[:29].strip() for line in console.HELP.splitlines()])
    examples = {}
    for page in (CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))):
        for language, text in re.findall(r"```(python|toml)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            examples.setdefault(language, {}).setdefault(page.name, []).append(text)
    examples["toml"]["installed"] = [(CHECKOUT / "systemd/config.toml").read_text(encoding="utf-8")]
    assert all(tomllib.loads(text) for texts in examples["toml"].values() for text in texts)
    write_json("surface/examples.json", examples)


def write_all(out):
    commit = subprocess.check_output(
        ["git", "-C", CHECKOUT, "describe", "--always", "--dirty", "--exclude=*"], text=True
    )
    assert commit.startswith(RELEASE) and "dirty" not in commit, f"this is {commit}, not {RELEASE}"
    out.mkdir(parents=True)
    with contextlib.chdir(out), tempfile.TemporaryDirectory() as scratch:  # relative paths name no machine
        simulation = Simulation(DRIVE)
        simulation.write(Path("run"))
        write_calibrations(Path(scratch))
        write_robots(simulation)
        command("replay", "run", "--out", "result")
        Path("result/report.html").unlink()  # 1 MB of pictures, which no command reads
        write_surface()


if __name__ == "__main__":
    write_all(Path(sys.argv[1]).resolve())
