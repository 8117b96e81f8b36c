"""Simulated surveys in lanes, with the flaws of real ones. Places are complex numbers, in metres."""

from dataclasses import dataclass, replace

import numpy as np

from tests.calibration.survey.surveys import as_csv

NOISE = 0.04
START_S = 1_750_000_000


def random_field(seed, length_m, ratio=1.0, angle_rad=0.0, freedom=None):
    """A Gaussian field with a deviation of 1 about 10. With `freedom` it is a Matérn of half that smoothness."""
    rng = np.random.default_rng([seed, 7])
    waves = rng.normal(size=(2, 300)) / [[ratio * length_m], [length_m]]
    waves = waves / np.sqrt(rng.chisquare(freedom, 300) / freedom) if freedom else waves
    phases = rng.uniform(0, 2 * np.pi, 300)

    def field(places):
        turned = np.asarray(places) * np.exp(-1j * angle_rad)
        return 10 + np.cos(np.column_stack([turned.real, turned.imag]) @ waves + phases).sum(axis=1) / np.sqrt(150)

    return field


def lanes(side_m, gap_m, step_m):
    """North and south in turn, with a round turn at each end."""
    parts, ys = [], np.arange(0, side_m + step_m / 2, step_m)
    turn = np.linspace(0, np.pi, max(round(np.pi * gap_m / 2 / step_m), 1) + 1)[1:-1]
    for number, x_m in enumerate(np.arange(0, side_m + gap_m / 2, gap_m)):
        way = (-1) ** number
        parts += [
            x_m + 1j * ys[::way],
            x_m + 1j * ys[::way][-1] + gap_m / 2 * (1 - np.cos(turn) + 1j * way * np.sin(turn)),
        ]
    return np.concatenate(parts[:-1])


@dataclass(frozen=True)
class Drive:
    places: np.ndarray
    times_s: np.ndarray
    values: np.ndarray
    field: object
    side_m: float

    def table(self, rows=slice(None), timed=True, title="depth"):
        columns = np.column_stack([self.times_s + START_S, self.places.real, self.places.imag, self.values])[rows]
        return as_csv(f"time,x,y,{title}", columns) if timed else as_csv(f"x,y,{title}", columns[:, 1:])

    def plus(self, errors):
        return replace(self, values=self.values + errors)

    def errors(self, table, inset=0.06):
        """The map's errors and standard deviations, over the cells well inside the survey."""
        places = table["x"] + 1j * table["y"]
        inner = np.maximum(*np.abs([table["x"], table["y"]] - np.array(self.side_m / 2))) < (0.5 - inset) * self.side_m
        return table["depth"][inner] - self.field(places[inner]), table["depth_sd"][inner]


def drive(seed, flaws=(), field=None, side_m=60.0, gap_m=5.0, step_m=2.0):
    """One reading a second. A lag is 1.5 s, a heading offset 0.25, a tide 0.6 from end to end, and a day's step 0.5."""
    rng, field, places = np.random.default_rng(seed), field or random_field(seed, 11), lanes(side_m, gap_m, step_m)
    times_s = np.arange(len(places), dtype=float)
    velocities = np.gradient(places)
    if "tide" in flaws:
        across = 1j * lanes(side_m, side_m / 3, step_m).conj()
        places, velocities = np.append(places, across), np.append(velocities, np.gradient(across))
        times_s = np.append(times_s, len(times_s) + 60 + np.arange(len(across)))
    values = field(places - 1.5 * velocities * ("lag" in flaws)) + rng.normal(0, NOISE, len(places))
    values += 0.25 * (velocities / abs(velocities)).imag * ("heading" in flaws)
    level = -0.3 * np.cos(np.pi * times_s / times_s[-1]) * ("tide" in flaws)
    if "two days" in flaws:
        later = np.arange(len(places)) >= np.argmax(places.real > side_m / 2 + gap_m / 2)
        level, times_s = level + 0.5 * later, times_s + 86_400 * later
    values += level - level.mean()
    if "spikes" in flaws:
        rows = rng.choice(len(places), len(places) // 80, replace=False)
        values[rows] *= rng.choice([0, 2], len(rows))
    return Drive(places, times_s, values, field, side_m)


def lake(seed, gap_m=12.0):
    """A round lake of radius 60 m, surveyed where it is over 0.4 m deep. Returns the drive and the true volume."""
    bumps = random_field(seed, 22, freedom=8)

    def depth(places):
        return (1 - abs(places - 60 - 60j) ** 2 / 3600) * (bumps(places) - 4)

    whole = drive(seed, field=depth, side_m=120, gap_m=gap_m, step_m=2.5)
    wet = depth(whole.places) > 0.4
    radii, weights = np.polynomial.legendre.leggauss(40)
    rings = 30 * (radii[:, None] + 1) * np.exp(2j * np.pi * np.arange(120) / 120)
    volume = np.sum(depth(60 + 60j + rings.ravel()).reshape(rings.shape) * abs(rings) * 30 * weights[:, None])
    return Drive(whole.places[wet], whole.times_s[wet], whole.values[wet], depth, 120), volume * 2 * np.pi / 120


LAKE_SHORE = [[60 + 60 * np.cos(angle), 60 + 60 * np.sin(angle)] for angle in np.arange(361) % 360 * np.pi / 180]
