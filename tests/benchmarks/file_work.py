"""The jobs that read files. Each takes a folder for its input, an amount and a seed, and returns Work."""

import pickle
import subprocess
import sys

import numpy as np

from hostlink.model.events import Compass, Drive, Fix, Frame, Gyro, Sample, Ticks
from onboard.localisation.settings import MotionSettings
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.benchmarks import reduced_rank_ekf, user_programs
from tests.benchmarks.cost import Work, command, program
from tests.benchmarks.inputs import portable, write_drive, write_survey
from tests.building import BUILDING_M, EKF_FIELD, ROOM_M, Laps
from tests.calibration.fits import ceiling_scene, known
from tests.support import ROOT, SHARED

DATA = SHARED / "data"
OUT = "--out", "out"
CALIBRATED = MotionSettings(position_noise=0.005, heading_noise=0.005, speed_scale_sigma=0.02, turn_bias_sigma=0.001)
MOST_PEER_ROWS = 2000  # The peers' time is cubic in the rows.


def user(name, *arguments):
    return program(sys.executable, user_programs.__file__, name, *arguments)


def plain(*words):
    """A command that needs no input."""
    return lambda *_: Work(command(*words))


def recorded(verb, *names):
    runs = [DATA / name for name in names]
    peers = {"decoding the JPEGs": user("decode", runs[0] / "frames")} if (runs[0] / "frames").is_dir() else {}
    return lambda *_: Work(command(verb, *runs, *OUT), peers)


def the_drive(verb):
    def prepare(folder, _, seed):
        subprocess.run([sys.executable, SHARED / "tools/simulate.py", "clean", str(seed), folder / "run"], check=True)
        return Work(command(verb, folder / "run", *OUT))

    return prepare


def _replay_laps(folder, laps):
    run = write_drive(folder, laps)
    ekf = program(sys.executable, reduced_rank_ekf.__file__, run, "ekf", *laps.scenario.size_m, *EKF_FIELD)
    return Work(command("replay", run, *OUT), {"a reduced-rank EKF": ekf})


def replay_room(folder, seconds, seed):
    return _replay_laps(folder, Laps(ROOM_M, duration_s=seconds, seed=seed))


def replay_building(folder, area_m2, seed):
    scale = (area_m2 / np.prod(BUILDING_M)) ** 0.5
    return _replay_laps(folder, Laps(tuple(round(scale * side_m, 0) for side_m in BUILDING_M), 2, seed=seed))


def _filmed(folder, seconds, seed):
    return write_drive(folder, Simulation(Scenario(seed, duration_s=seconds, frames=True, fields=())))


def replay_camera(folder, seconds, seed):
    run = _filmed(folder, seconds, seed)
    return Work(command("replay", run, *OUT), {"decoding the JPEGs": user("decode", run / "frames")})


def _hall(folder, seconds, seed):
    scenario = Scenario(seed, None, seconds, (12.0, 12.0), 0.25, "mow", motion=CALIBRATED)
    return write_drive(folder, Simulation(scenario))


def refine_hall(folder, seconds, seed):
    return Work(command("refine", _hall(folder, seconds, seed), *OUT))


def replayed(folder, seconds, seed):
    """A result folder, by today's code."""
    command("replay", _hall(folder, seconds, seed), *OUT)(ROOT, folder)
    return folder / "out"


def export(folder, seconds, seed):
    return Work(command("export", replayed(folder, seconds, seed), *OUT))


def _regression_peers(table, rows, cells):
    if rows > MOST_PEER_ROWS:
        return {"numpy reading the file": user("read", table)}
    return {"scikit-learn": user("scikit_learn", table, cells), "PyKrige": user("pykrige", table, cells)}


def survey(verb):
    def prepare(folder, rows, seed):
        table = write_survey(folder, rows, seed)
        cells = "out/field.csv" if verb == "map" else folder / "probe.csv"
        return Work(command(verb, table, "--value", "value", *OUT), _regression_peers(table, rows, cells))

    return prepare


def regressor(folder, rows, seed):
    table, cells = write_survey(folder, rows, seed), folder / "probe.csv"
    return Work(user("regressor", table, cells), _regression_peers(table, rows, cells))


def refused_survey(folder, *_):
    (table := folder / "table.csv").write_text("x,y,value\n" + "1,2,3\n" * 3_000_000)
    return Work(command("map", table, "--value", "value", *OUT, exits=(2,)))


def fuse_ozone(*_):
    ozone = DATA / "ozone"
    flags = "--config", ozone / "model.toml", "--probe", ozone / "probe.csv"
    return Work(command("fuse", ozone / "table.csv", *flags, *OUT))


def _mapper_call(event):
    match event:
        case Drive():
            return "drive", event.time_s, event.speed_m_s, event.turn_rate_rad_s
        case Ticks():
            return "ticks", event.time_s, event.left, event.right
        case Gyro():
            return "gyro", event.time_s, event.turn_rate_rad_s
        case Compass():
            return "compass", event.time_s, event.bearing_rad
        case Fix():
            return "fix", event.time_s, event.x_m, event.y_m, event.sigma_m
        case Sample():
            return "sample", event.time_s, event.values
        case Frame():
            return "frame", event.time_s, event.image


def mapper(*last_calls, **scenario):
    """A simulated drive as calls of a Mapper's methods, followed by these calls."""

    def prepare(folder, seconds, seed):
        simulation = Simulation(Scenario(seed, duration_s=seconds, **scenario))
        tables = portable(simulation.tables())
        place = "place", 0.0, *(tables["start"][key] for key in ("x", "y", "heading"))
        calls = [place, *map(_mapper_call, simulation.events()), *last_calls]
        (folder / "calls.pickle").write_bytes(pickle.dumps((tables, calls)))
        return Work(user("mapper", folder / "calls.pickle"))

    return prepare


def mapper_with_every_sensor(*arguments):
    sensors = {"gyro": HeadingSensor(0.002, 0.003), "compass": HeadingSensor(0.1, 0.05)}
    return mapper(odometry="ticks", fix_sigma_m=0.3, **sensors)(*arguments)


def calibrate(what, **scenario):
    def prepare(folder, seconds, seed):
        simulation = Simulation(Scenario(seed, duration_s=seconds, **{"fields": ()} | scenario))
        run = write_drive(folder, simulation)
        if what == "ceiling":
            known.write_track(run, simulation)
        return Work(command("calibrate", what, run, "--out", "out.toml"))

    return prepare


def locate(folder, frames, seed):
    """Each version reads the visual map that it has learnt."""
    run = _filmed(folder, 60.0, seed)
    taken = sorted((run / "frames").iterdir())
    (asked := folder / "asked").mkdir()
    for number in range(frames):
        (asked / f"{number}.jpg").write_bytes(taken[number % len(taken)].read_bytes())

    def measure(code, out):
        command("calibrate", "visual", run, "--out", "visual.toml")(code, out)
        return command("locate", *asked.iterdir(), "--map", "visual.toml")(code, out)

    return Work(measure, {"decoding the JPEGs": user("decode", asked)})


def track(folder, frames, seed):
    scene, angles_rad = ceiling_scene.Scene(seed), 0.03 * np.arange(frames)
    points_m = 1.5 + np.column_stack([np.cos(angles_rad), np.sin(angles_rad)])
    for number, (point_m, angle_rad) in enumerate(zip(points_m, angles_rad, strict=True)):
        picture = scene.render(ceiling_scene.robot(*point_m, angle_rad))
        (folder / f"{number:05d}.jpg").write_bytes(ceiling_scene.jpeg(picture))
    flags = "--rate", 10, "--at", *ceiling_scene.pixels_of(points_m[0]), "--out", "track.csv"
    return Work(command("track", folder, *flags), {"decoding the JPEGs": user("decode", folder)})
