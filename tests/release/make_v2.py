"""Writes `fixtures/v2` with the released code. It imports that commit's modules, and does not run on later ones.

cd CHECKOUT_OF_09ff04f && PYTHONPATH=. python THIS_FILE NEW_FOLDER
"""

# isort: skip_file
import contextlib
import dataclasses
import io
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import msgpack
import msgspec
import numpy as np
import tomli_w
import zmq

import fieldslap
from fieldslap.cli import main
from hostlink.formats.gps_fixes import GpsSettings, Position
from hostlink.formats.settings import parse
from hostlink.link.host.live import LiveState
from hostlink.link.protocol import map_messages, messages
from hostlink.link.protocol.settings import LinkSettings
from hostlink.link.robot.link import RobotLink
from hostlink.model.events import Drive, Pwm, Sample
from onboard.config import Config, load_config
from onboard.engine import Engine
from onboard.map_file import read_map
from onboard.service.checkpoints import checkpointer
from onboard.service.checkpoints.file import decode
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.inbox import Inbox
from onboard.service.loop import LiveLoop
from onboard.service.origin import KeptOrigin
from onboard.service.saved_maps.files import configured_map, write_own_map
from onboard.service.saved_maps.taking import begin_on
from onboard.sim.mirror import MirrorSpec
from onboard.sim.room import FIELDS, MAGNETOMETER
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.hostlink.building import building
from tests.simulated_runs import write_simulation

RELEASE = "09ff04f"
CHECKOUT = Path(fieldslap.__file__).resolve().parent.parent
BEGAN_S = 1e7  # ahead of the monotonic clock, so that the loop adds no poses of its own
CHECKPOINTS_S = (3.0, 6.0)  # the second is appended to the first, and the rest of the drive is its tail
CAMERA = MirrorSpec(size=(128, 96), centre=(63.0, 49.0), radii=(18.0, 38.0), pixel_noise=1.0, quality=50)
ROOM = Scenario(room_seed=0, size_m=(2.4, 2.4), spacing_m=0.4, route="eight", duration_s=12, fields=FIELDS[:1])
WITH_CAMERA = dataclasses.replace(ROOM, odometry="ticks", frames=True, mirror=CAMERA, frame_period_s=0.6)
DRIVES = {
    "bounded": dataclasses.replace(WITH_CAMERA, seed=1, fix_sigma_m=0.03),
    "unbounded": dataclasses.replace(
        ROOM,
        seed=2,
        fields=(FIELDS[0], *MAGNETOMETER),
        hard_iron=3 - 2j,
        gyro=HeadingSensor(0.01, 0.01, 0.12),
        compass=HeadingSensor(0.4, 0.05, 0.24),
        state_motion=False,
    ),
    "on-saved-map": dataclasses.replace(ROOM, seed=3, route="mow", fields=FIELDS[:2]),
    "stopped": dataclasses.replace(ROOM, seed=4),
}
MOTORS = {"track": 0.2, "top_speed": 1.0, "full_pwm": 255.0}
FIRST_FIX = Position(-2.6, 51.45, 0.5)
SERVICE = {"serial": {"port": "board", "timeout": 30.0}, "link": {"listen": "127.0.0.1:0"}, "state": {"dir": "state"}}


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(word) for word in words]) == 0, words
    return printed.getvalue()


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def write_json(path, value):
    write(path, msgspec.json.encode(value).decode() + "\n")  # NaN becomes null


def described(field):
    grids = {name: getattr(field, name).round(9).tolist() for name in ("x_m", "y_m", "mean", "sd")}
    return {"channels": field.channels, "hypotheses": msgspec.to_builtins(field.hypotheses), **grids}


def contents(saved):
    """The measurements that a map is made from."""
    samples, views = saved.ground.samples, saved.ground.views
    return {
        "poses": samples.poses.tolist(),
        "values": samples.values.tolist(),
        "view_sums": [int(view.sum()) for view in views.views],
    }


def as_pwm(drive):
    half_m_s = drive.turn_rate_rad_s * MOTORS["track"] / 2
    return Pwm(drive.time_s, *(round(255 * (drive.speed_m_s + side * half_m_s)) * 1.0 for side in (-1, 1)))


@contextlib.contextmanager
def service(folder, boot_id):
    """What `fieldslap run` puts together in that folder, with no devices. Leaving the block is like a power cut."""
    checkpointer.boot_id = lambda: boot_id
    with contextlib.chdir(folder):
        state = Path("state")
        config, map_file = configured_map(load_config([Path("robot.toml")]))
        origin = KeptOrigin(config, state)
        config = origin.applied_to(config)
        engine, link = Engine(config), RobotLink(config.link, state)
        engine.warm_up()
        link.start()
        loop = LiveLoop(config, engine, link, CheckpointStore(state), Inbox(), origin=origin)
        loop.begin(BEGAN_S)
        if map_file:
            begin_on(loop, map_file, True)
        yield loop
        link.close()


def write_robot(name):
    folder, simulation = Path("robots", name), Simulation(DRIVES[name])
    tables = simulation.tables() | SERVICE
    (folder / "state").mkdir(parents=True)
    if name == "unbounded":
        tables |= {"area": {"spacing": ROOM.spacing_m}, "motors": MOTORS}
        config = parse(tables, Config, name)
        KeptOrigin(config, folder / "state").place(FIRST_FIX, 0.0, GpsSettings("gpsd"), Counter())
    if name == "on-saved-map":
        tables["state"] = {"dir": "state", "map": "site.fsmap"}
        shutil.copy("refined/map.fsmap", folder / "site.fsmap")
    write(folder / "robot.toml", tomli_w.dumps(tables))
    with service(folder, "simulated") as loop:
        due_s = list(CHECKPOINTS_S)
        for event in simulation.events():
            moved = dataclasses.replace(event, time_s=BEGAN_S + event.time_s)
            loop.handle(as_pwm(moved) if name == "unbounded" and isinstance(event, Drive) else moved)
            if due_s and event.time_s >= due_s[0] and not loop.checkpointer.tracker.between_ticks:
                del due_s[0]
                assert loop.checkpointer.save_now() and loop.checkpointer.worker.wait(60)
        if name == "stopped":
            loop.stop()
            loop.run()
            write_own_map(loop.engine.snapshot(), loop.checkpointer.store)
        if name == "unbounded":
            loop.link.publish_map(loop.engine.snapshot().summary())
            time.sleep(1.5)  # for the ring to reach the disk
            command("capture", loop.link.endpoint, "--out", "../../capture", "--seconds", 1)
    engine, (path,) = Engine(load_config([folder / "robot.toml"])), folder.glob("state/checkpoints/*.ckpt")
    engine.restore(decode(path.read_bytes())[0])
    expected = {"checkpoint": read_back(folder, False), "tail": read_back(folder, True)}
    write_json(folder / "expected.json", {"map": described(engine.snapshot().summary()), **expected})


def read_back(folder, with_tail):
    """What a start after a reboot makes of a copy of that folder."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch, "robot"))
        if not with_tail:
            shutil.rmtree(copy / "state/recording")
        with service(copy, "another") as loop:
            assert not loop.checkpointer.store.counts, loop.checkpointer.store.counts
            snapshot = loop.engine.snapshot()
            loop.handle(Sample(BEGAN_S, {}))
            pose = loop.engine.estimate
            return {
                "pose": [pose.x_m, pose.y_m, pose.heading_rad],
                "origin": loop.config.map_area.origin,
                "channels": snapshot.summary().channels,
                **contents(snapshot.saved_map()),
            }


def write_results(scratch):
    """With the map files among them as a `Mapper` read them back."""
    write_simulation(Simulation(dataclasses.replace(ROOM, duration_s=16, fields=FIELDS[:2])), scratch / "first")
    command("refine", scratch / "first", "--out", "refined")
    write_simulation(Simulation(dataclasses.replace(DRIVES["bounded"], duration_s=8)), Path("run"))
    command("replay", "run", "--out", "replayed-frames")
    for name in DRIVES:
        write_robot(name)
    command("replay", "capture", "--out", "replayed")
    for folder in ("refined", "replayed", "replayed-frames", "robots/stopped/state"):
        field = fieldslap.Mapper({}, saved_map=folder, localise_only=True).map()
        expected = {"map": described(field), **contents(read_map(Path(folder)))}
        write_json(f"map-files/{folder.replace('/', '-')}.json", expected)

    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 1, (2, 60))
    rows = np.column_stack([-2.6 + 6e-4 * east, 51.45 + 3e-4 * north, 2 + np.sin(3 * east) + north**2])
    np.savetxt("survey.csv", rows, "%.7f", ",", header="lon,lat,depth", comments="")
    command("map", "survey.csv", "--value", "depth", "--spacing", 4, "--out", "surveyed")


def write_visual_map(scratch):
    lanes = dataclasses.replace(WITH_CAMERA, size_m=(2.0, 2.0), duration_s=66, route="mow", frame_period_s=1.2)
    write_simulation(Simulation(lanes), scratch / "lanes")
    command("calibrate", "visual", scratch / "lanes", "--count", 3, "--channels", 2, "--out", "calibration/visual.toml")
    frames = sorted(Path("run/frames").iterdir())[::2]
    write("calibration/located.csv", command("locate", *frames, "--map", "calibration/visual.toml"))


def write_messages(scratch):
    """One conversation with the kinds of message that are new: a map that grows, and a map file each way."""
    requests, replies, state = [], [], LiveState()
    link = RobotLink(LinkSettings("127.0.0.1:0", budget=1e6), scratch / "link")
    link.start()
    with contextlib.closing(link), zmq.Context() as context, context.socket(zmq.DEALER) as host:
        host.rcvtimeo, host.linger = 30_000, 1000
        host.connect(f"tcp://{link.endpoint}")

        def exchange(request, kind=None):
            if request:
                requests.append(messages.encode(request))
                host.send(requests[-1])
            while kind:
                replies.append(host.recv())
                state.apply(reply := messages.decode_reply(replies[-1]))
                if isinstance(reply, kind):
                    return reply

        exchange(messages.Subscribe(messages.PROTOCOL_VERSION, sparse=True), messages.Hello)
        for time_s, driven_m in enumerate((1, 5)):
            link.publish_map(building(driven_m), time_s)
            while state.map_time_s != time_s:
                exchange(None, messages.Tiles)
        exchange(messages.GetMap(0, 0, messages.MAX_BATCH_BYTES), messages.MapPart)
        data, size = bytes(range(256)) * 5, map_messages.PART_BYTES  # the link does not look inside a file
        put = map_messages.PutMap(7, map_messages.digest_of(data), len(data))
        exchange(put, map_messages.PutMapState)
        for offset in range(0, len(data), size):
            exchange(map_messages.PutMapPart(7, offset, data[offset : offset + size]))
        assert exchange(put, map_messages.PutMapState).state == "checking"
        revision = exchange(map_messages.GetMapFile(0, 0, 4096), map_messages.MapFilePart).revision
        assert link.maps.outgoing.begin()
        link.maps.outgoing.offer(data)
        assert exchange(map_messages.GetMapFile(revision, 0, 4096), map_messages.MapFilePart).data == data
    assert "extent" in [msgpack.unpackb(frame)[0] for frame in replies]
    write_json("messages/live-map.json", described(state.map))
    for name, frames in (("host", requests), ("robot", replies)):
        Path(f"messages/from-{name}.msgpack").write_bytes(msgpack.packb(frames))


def write_all(out):
    commit = subprocess.check_output(
        ["git", "-C", CHECKOUT, "describe", "--always", "--dirty", "--exclude=*"], text=True
    )
    assert commit.startswith(RELEASE) and "dirty" not in commit, f"this is {commit}, not {RELEASE}"
    out.mkdir(parents=True)
    with contextlib.chdir(out), tempfile.TemporaryDirectory() as scratch:  # relative paths name no machine
        write_results(Path(scratch))
        write_visual_map(Path(scratch))
        write_messages(Path(scratch))
    for page in out.rglob("*.html"):
        page.unlink()  # up to 1 MB of pictures each, which no command reads


if __name__ == "__main__":
    write_all(Path(sys.argv[1]).resolve())
