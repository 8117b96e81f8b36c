"""Simulated drives whose numbers are known, each hidden from the calibration that should find them.

Each case writes its input under a folder, and returns the words after `fieldslap calibrate` and the true numbers.
"""

import tomllib

import numpy as np
import tomli_w
from msgspec.structs import replace

from onboard.localisation.settings import MotionSettings, WheelSettings
from onboard.sim.mirror import MirrorSpec
from onboard.sim.room import FieldSpec
from tests.calibration.fits.ceiling_scene import TO_PIXELS, pixels_of
from tests.simulated_runs import write_run_folder

NOISES = MotionSettings(position_noise=0.004, heading_noise=0.012)
SLUGGISH = replace(NOISES, lag=0.42, speed_gain=0.9, turn_gains=(1.15, 0.88))
WORN = WheelSettings(track=0.212, diameters=(0.0640, 0.0662), ticks_per_turn=1440.0)
BY_RULER = {"track": 0.2, "diameters": [0.065, 0.065], "ticks_per_turn": 1440.0}
GAS = FieldSpec("gas", 410.0, 12.0, 0.6, 0.8)
MOTORS_GUESS = {"motors": {"track": 0.12, "top_speed": 1.0}}
GAINS = {"left turn gain": 1.15, "right turn gain": 0.88, "lag": 0.42}


def drive(folder, seed=0, tables=None, without=(), **options):
    """A run folder. `tables` replace those of its run.toml, and `without` names tables and files to take away."""
    simulation = write_run_folder(folder, seed, **{"fields": (), "duration_s": 60, **options})
    stated = tomllib.loads((folder / "run.toml").read_text()) | (tables or {})
    (folder / "run.toml").write_text(tomli_w.dumps({key: stated[key] for key in stated.keys() - set(without)}))
    for name in without:
        (folder / name).unlink(missing_ok=True)
    return simulation


def write_table(path, header, rows):
    np.savetxt(path, rows, "%.10g", ",", header=header, comments="")
    return path


def write_track(folder, simulation, to_pixels=pixels_of):
    """What a ceiling camera sees, to half a pixel."""
    truth = simulation.truth()[::3]
    pixels = to_pixels(truth[:, 1:3]) + np.random.default_rng(simulation.scenario.seed).normal(0, 0.5, (len(truth), 2))
    write_table(folder / "track.csv", "t,u,v", np.column_stack([truth[:, 0], pixels]))


def from_above(points_m):
    """A camera that looks straight down, turned by 0.5 rad, at 8 mm a pixel."""
    turned = (np.asarray(points_m) @ [1, 1j]) * np.exp(0.5j) / 0.008
    return np.stack([200 + turned.real, 560 - turned.imag], axis=-1)


def mirror(folder, seed):
    column, row = np.random.default_rng(seed).uniform(-18, 18, 2) + np.array([160, 120])
    spec = MirrorSpec(centre=(column, row))
    drive(folder, seed, without=["mirror"], frames=True, mirror=spec, duration_s=24, frame_period_s=0.4, route="eight")
    return ["mirror", folder], {"centre column": column, "centre row": row, "inner radius": 44, "outer radius": 96}


def ticks(folder, seed):
    drive(folder, seed, {"wheels": BY_RULER}, ["motion"], odometry="ticks", wheels=WORN, motion=NOISES)
    sizes = {"left diameter": 0.0640, "right diameter": 0.0662, "track": 0.212, "lag": 0.0}
    return ["wheels", folder], sizes | {"position_noise": 0.004, "heading_noise": 0.012}


def commands(folder, seed):
    drive(folder, seed, without=["motion"], motion=SLUGGISH)
    return ["wheels", folder], GAINS | {"speed gain": 0.9, "position_noise": 0.004, "heading_noise": 0.012}


def commands_and_fixes(folder, seed):
    drive(folder, seed, without=["motion", "truth.csv"], motion=SLUGGISH, fix_sigma_m=0.03, duration_s=120)
    return ["wheels", folder], GAINS | {"speed gain": 0.9}


def commands_and_pixels(folder, seed):
    simulation = drive(folder, seed, without=["motion", "truth.csv"], motion=replace(SLUGGISH, speed_gain=1.0))
    write_track(folder, simulation, from_above)
    return ["wheels", folder], GAINS


def motors(folder, seed, levels=(0, 90, 140, 200, 255), deadband=45, guess=MOTORS_GUESS, sigma_m=None):
    """A saved log of a sketch that prints PWM. The path is integrated here, in steps of 5 ms."""
    rng = np.random.default_rng(seed)
    commands = rng.choice(levels, (60, 2)).repeat(300, axis=0) * rng.choice([1, 1, 1, -1], (60, 1)).repeat(300, axis=0)
    times_s = 0.005 * np.arange(len(commands))
    speeds = np.sign(commands) * (np.abs(commands) - deadband).clip(0) / (255 - deadband) * 0.42
    left, right = np.vstack([np.zeros((50, 2)), speeds[:-50]]).T  # 0.25 s late
    slips = rng.normal(0, np.sqrt(0.005), (3, len(left))) * [[0.012], [0.004], [0.004]]
    headings = np.cumsum((right - left) / 0.17 * 0.005 + slips[0] * ((left != 0) | (right != 0)))
    path = np.cumsum((left + right) / 2 * 0.005 * np.exp(1j * headings) + slips[1] + 1j * slips[2])
    folder.mkdir(exist_ok=True)
    lines = (f"ms:{5 * n},L:{commands[n, 0]},R:{commands[n, 1]}\n" for n in range(0, len(commands), 12))
    (folder / "serial.log").write_text("".join(lines))
    (folder / "run.toml").write_text(tomli_w.dumps({"labels": {"pwm_left": "L", "pwm_right": "R"}, **guess}))
    rows = np.column_stack([times_s + 0.005, path.real, path.imag])[::20]
    if sigma_m is None:
        write_table(folder / "truth.csv", "t,x,y", rows)
    else:
        rows[:, 1:] += rng.normal(0, sigma_m, (len(rows), 2))
        write_table(folder / "fixes.csv", "t,x,y,sigma", np.column_stack([rows, np.full(len(rows), sigma_m)]))
    return ["wheels", folder], {"top speed": 0.42, "track": 0.17, "dead band": deadband, "lag": 0.25}


def marks(folder, seed):
    floor_m = np.array([(x_m, y_m) for x_m in (0.2, 1.5, 2.8) for y_m in (0.2, 1.5, 2.8)])
    pixels = pixels_of(floor_m) + np.random.default_rng(seed).normal(0, 1.0, floor_m.shape)
    folder.mkdir(exist_ok=True)
    path = write_table(folder / "marks.csv", "u,v,x,y", np.hstack([pixels, floor_m]))
    return ["ceiling", path], lambda pixel: _ceiling_numbers(np.linalg.inv(TO_PIXELS), pixel)


def ceiling_and_fixes(folder, seed):
    write_track(folder, drive(folder, seed, without=["truth.csv"], fix_sigma_m=0.03))
    return ["ceiling", folder], lambda pixel: _ceiling_numbers(np.linalg.inv(TO_PIXELS), pixel)


def ceiling_and_wheels(folder, seed):
    motion = replace(NOISES, speed_scale_sigma=0.02)
    write_track(folder, drive(folder, seed, without=["truth.csv"], motion=motion), from_above)
    origin, along_x, along_y = from_above([(0, 0), (1, 0), (0, 1)])
    to_pixels = np.vstack([np.column_stack([along_x - origin, along_y - origin, origin]), [0, 0, 1]])
    return ["ceiling", folder], lambda pixel: _ceiling_numbers(np.linalg.inv(to_pixels), pixel)


def field(folder, seed):
    drive(folder, seed, fields=[GAS], route="mow", duration_s=70)
    return ["field", folder], {"gas length": 0.6, "gas sigma": 12.0, "gas noise": 0.8, "gas mean": 410.0}


def _ceiling_numbers(homography, pixel):
    scaled = np.column_stack([pixel + np.array([(0, 0), (1, 0), (0, 1)]), np.ones(3)]) @ homography.T
    here, along_u, along_v = scaled[:, :2] / scaled[:, 2:]
    return {
        "x": here[0],
        "y": here[1],
        "scale": np.sqrt(abs(np.linalg.det([along_u - here, along_v - here]))),
        "heading of the picture's u axis": np.arctan2(*(along_u - here)[::-1]),
    }


def errors_in_sd(numbers, truths):
    """Each error over its stated deviation. A ceiling map's numbers are those at a pixel that their names give."""
    if callable(truths):
        pixel = next(iter(numbers)).partition("(")[2].rstrip(")").split(",")
        truths = truths(np.array(pixel, float))
        numbers = {name.partition(" at pixel")[0]: number for name, number in numbers.items()}
    return {name: (numbers[name][0] - truth) / (numbers[name][1] or np.nan) for name, truth in truths.items()}


CASES = [
    mirror,
    ticks,
    commands,
    commands_and_fixes,
    commands_and_pixels,
    motors,
    marks,
    ceiling_and_fixes,
    ceiling_and_wheels,
    field,
]
