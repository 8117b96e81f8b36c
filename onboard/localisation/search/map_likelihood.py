"""How well a stream of samples fits the map along each of many tracks, against how well it fits no map at all.

What the map leaves unexplained changes slowly along a track, so it is followed by a small Kalman filter, and a
chance likeness counts once rather than at every sample.
"""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.frontend.tuning import SAMPLE_CELLS
from onboard.localisation import tuning
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.kernels import (
    MEMORY,
    OFFSET_VARIANCE,
    REPEATABILITY,
    SHARED,
    VARIANCE,
    track_scores,
)
from onboard.maths.matern import ROOT_3, matern32

TURNS_RAD = np.linspace(0.0, math.tau, 24, endpoint=False)  # by which a lost robot's vectors may be off


class MapLikelihood:
    """The map is a `survey` of some `channels` on a lattice. No channel begins with less than `least_repeatability`."""

    def __init__(
        self,
        lattice: Lattice,
        survey: Floats,
        channels: list[int],
        model: ChannelModel,
        tracks: int,
        least_repeatability: float,
    ) -> None:
        self.lattice, self._model, self._channels = lattice, model, channels[: tuning.MOST_CHANNELS]
        mean, unexplained = survey[:, : tuning.MOST_CHANNELS]
        hyperparameters = [model.hyperparameters[channel] for channel in self._channels]
        self._offsets, self._sigmas = np.array([[one.mean, one.sigma] for one in hyperparameters]).reshape(-1, 2).T
        mean = (mean - self._offsets[:, None, None]) / self._sigmas[:, None, None]
        self._grids = np.stack([np.nan_to_num(mean), np.nan_to_num(unexplained, nan=1.0)], axis=-1)
        self._no_grids = np.ascontiguousarray(np.broadcast_to((0.0, 1.0), (len(self._channels), 2, 2, 2)))
        self._fresh = np.zeros((len(self._channels), MEMORY))
        self._fresh[:, VARIANCE:SHARED] = 1.0
        self._fresh[:, OFFSET_VARIANCE:REPEATABILITY] = model.offset_variances[self._channels, :1]
        peaks = model.peak_repeatability[self._channels]
        self._fresh[:, REPEATABILITY] = np.clip(peaks, least_repeatability, tuning.MOST_REPEATABILITY)
        self._memory = np.tile(self._fresh, (tracks, 1, 1))
        self._no_map_memory = np.tile(self._fresh, (len(TURNS_RAD), 1, 1))
        self._no_map_logs = np.full(len(TURNS_RAD), -math.log(len(TURNS_RAD)))

    def forget(self, tracks: Indices) -> None:
        self._memory[tracks] = self._fresh

    def select(self, tracks: Indices) -> None:
        self._memory = self._memory.take(tracks, axis=0)

    def scores(self, places_m: Floats, values: Floats, turned: Floats, step_m: float, turn_rad: float) -> Floats:
        """Each track's log ratio for a sample that was taken a step and a turn after the last, at these places.

        `values` has a row for each track, and `turned` for each of TURNS_RAD. With no vectors, one row serves.
        """
        lattice = self.lattice
        values, turned = (
            np.ascontiguousarray((each[:, self._channels] - self._offsets) / self._sigmas) for each in (values, turned)
        )
        terms = np.array([self._terms(channel, step_m, turn_rad) for channel in self._channels]).reshape(-1, 6)
        mapped = track_scores(
            self._grids, (places_m - lattice.origin_m) / lattice.spacing_m, values, terms, self._memory
        )
        logs = self._no_map_logs + track_scores(
            self._no_grids, np.zeros((len(TURNS_RAD), 2)), turned, terms, self._no_map_memory
        )
        unmapped = np.logaddexp.reduce(logs)
        self._no_map_logs = logs - unmapped
        return np.asarray(mapped - unmapped)

    def _terms(self, channel: int, step_m: float, turn_rad: float) -> list[float]:
        """The noise's variance, the field's change over a step, and each pass model's variance and change."""
        spacing_m, length_m = self._model.spacing_m, self._model.hyperparameters[channel].length_m
        step_m = max(step_m, SAMPLE_CELLS * spacing_m)
        terms = [self._model.field([channel]).noise ** 2, _change(step_m / length_m)]
        misplaced = min(3 * tuning.PARTICLE_CELLS2 * (spacing_m / length_m) ** 2, 0.5)
        for passes in (tuning.CLOSE, tuning.LOOSE):
            pass_length_m = passes.pass_cells * spacing_m + passes.pass_lengths * length_m
            turning = passes.heading_level**2 + self._model.offset_variances[channel, 1]
            variance = passes.pass_sigma**2 + turning
            change = (passes.pass_sigma**2 + passes.heading_level**2) * _change(
                step_m / pass_length_m
            ) + misplaced * _change(2 * step_m / length_m)
            change += 2 * (turning + passes.heading_gain) * (1.0 - math.cos(turn_rad))
            terms += [variance + misplaced, change]
        return terms


def _change(lengths: float) -> float:
    """The variance of a unit field's change over this many lengths."""
    return 2.0 * float(1.0 - matern32(ROOT_3 * lengths, exp=math.exp))
