"""Made-up summaries of a map with no bounds: a robot laps a building's corridors, and maps what is near its track."""

import itertools

import numpy as np

from hostlink.model.estimates import Estimate, MapSummary, PoseState, WeightedHypothesis

SPACING_M, REACH_M, TILE = 0.4, 3.0, 16
CHANNELS = ("temp", "bx", "radio")
LEVELS, SIGMAS = np.array([20.0, -5.0, -60.0]), np.array([1.0, 8.0, 4.0])
# West and south first, so that the map grows on the sides that renumber its tiles.
CORNERS_M = np.array([(0, 0), (-40, 0), (-40, -20), (20, -20), (20, 10), (0, 10), (0, -20)], float)
LAP_M = 200.0


def track_m(driven_m, scale=1.0):
    corners_m = scale * CORNERS_M
    along_m = np.r_[0, np.cumsum(np.hypot(*np.diff(corners_m, axis=0).T))]
    return np.column_stack([np.interp(driven_m, along_m, axis) for axis in corners_m.T])


def poses(driven_m=LAP_M, first_m=0):
    """One a metre and a second."""
    along_m = np.arange(first_m, driven_m + 1.0)
    steps_m = track_m(along_m + 0.1) - track_m(along_m - 0.1)
    places = np.column_stack([along_m, track_m(along_m), np.arctan2(steps_m[:, 1], steps_m[:, 0])]).tolist()
    return [Estimate(*place, 0.04, 0.0, 0.04, 0.01, PoseState.FIELD_AIDED, True, *place[1:3]) for place in places]


def truth(x_m, y_m):
    """(channel, ...)."""
    waves = [np.sin(0.9 * x_m + k) * np.cos(0.7 * y_m + 2 * k) + np.sin(0.1 * x_m + 0.2 * y_m + k) for k in range(3)]
    return np.array([level + sigma * wave for level, sigma, wave in zip(LEVELS, SIGMAS, waves, strict=True)])


def building(driven_m=LAP_M, scale=1.0, shift_m=0.0):
    """The map after driving so far. The radio is heard only west of x = 0. `shift_m` moves the track, as repairs do."""
    corners_m = scale * CORNERS_M
    along_m = np.r_[0, np.cumsum(np.hypot(*np.diff(corners_m, axis=0).T))]
    points_m = track_m(np.minimum(along_m, driven_m), scale) + shift_m
    low = np.floor((points_m.min(axis=0) - REACH_M) / SPACING_M / TILE)
    high = np.floor((points_m.max(axis=0) + REACH_M) / SPACING_M / TILE) + 1
    x_m, y_m = (SPACING_M * np.arange(TILE * first, TILE * last) for first, last in zip(low, high, strict=True))
    away_m = np.full((len(y_m), len(x_m)), np.inf)
    for ends_m in itertools.pairwise(points_m):  # each corridor runs along an axis
        (left, bottom), (right, top) = np.min(ends_m, axis=0), np.max(ends_m, axis=0)
        away_m = np.minimum(away_m, np.hypot(x_m - x_m.clip(left, right), (y_m - y_m.clip(bottom, top))[:, None]))
    mean = truth(x_m - shift_m, y_m[:, None] - shift_m)
    sd = SIGMAS[:, None, None] * (1 - 0.85 * np.exp(-((away_m / 1.5) ** 2)))
    blank = np.array([away_m > REACH_M] * 2 + [(away_m > REACH_M) | (x_m > 0)])
    mean[blank] = sd[blank] = np.nan
    hypotheses = {
        name: [WeightedHypothesis(2.0, float(sigma), float(sigma) / 8, 1.0)]
        for name, sigma in zip(CHANNELS, SIGMAS, strict=True)
    }
    return MapSummary(x_m, y_m, CHANNELS, mean, sd, hypotheses)


def assert_same_sites(held, field, tolerance_sds=0.0):
    """The same sites are mapped, at the same places and with the same values. The rectangles may differ."""

    def rows(summary):
        channel, row, column = np.nonzero(~np.isnan(summary.mean))
        places = np.column_stack([channel, summary.y_m[row], summary.x_m[column]])
        return places, summary.mean[channel, row, column], summary.sd[channel, row, column]

    (places, mean, sd), (true_places, true_mean, true_sd) = rows(held), rows(field)
    assert held.channels == field.channels and np.array_equal(np.isnan(held.mean), np.isnan(held.sd))
    np.testing.assert_allclose(places, true_places, rtol=0, atol=1e-8)
    assert np.all(np.abs(mean - true_mean) <= tolerance_sds * true_sd)
    assert np.all(np.abs(np.log(sd / true_sd)) <= tolerance_sds / 3)
