"""How well a stream of samples fits the map along each of many tracks, against how well it fits no map at all.

What the map leaves unexplained changes slowly along a track, so it is followed by a small Kalman filter, and a
lucky likeness counts once rather than at every sample.
"""

import math

import numpy as np
from numba import njit

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices
from onboard.field.multichannel import MultiChannelMap
from onboard.frontend.sampler import SAMPLE_CELLS
from onboard.localisation.channel_model import REPEATABILITIES, Character

_MOST_CHANNELS = 8
_FREEDOM = 5.0
_PLACE_CELLS2 = 0.25  # the variance of a track's position about the one that it stands for
_MOST_TRUST = 0.98
_LEVEL, _VARIANCE, _TRUST = 0, 2, 4  # in a track's memory of a channel; the first two for each repeatability


class Resemblance:
    """Reads the map once, at the start. `least_trust` is the lowest prior probability of a channel repeating well."""

    def __init__(self, maps: MultiChannelMap, character: Character, tracks: int, least_trust: float) -> None:
        self._lattice, self._character = maps.lattice, character
        self._channels = character.usable(np.ones(len(maps.numbers), bool))[:_MOST_CHANNELS]
        mean, unexplained = maps.survey()
        shape = len(self._channels), self._lattice.ny, self._lattice.nx
        textures = [character.textures[channel] for channel in self._channels]
        self._offsets, self._sigmas = np.array([[one.mean, one.sigma] for one in textures]).reshape(-1, 2).T
        mean = (mean[self._channels] - self._offsets[:, None]) / self._sigmas[:, None]
        self._grids = np.stack([mean.reshape(shape), unexplained[self._channels].reshape(shape)], axis=-1)
        self._no_grids = np.ascontiguousarray(np.broadcast_to((0.0, 1.0), (len(self._channels), 2, 2, 2)))
        self._fresh = np.zeros((len(self._channels), 5))
        self._fresh[:, _VARIANCE:_TRUST] = 1.0
        self._fresh[:, _TRUST] = np.clip(character.best_trust[self._channels], least_trust, _MOST_TRUST)
        self._memory = np.tile(self._fresh, (tracks, 1, 1))
        self._no_map_memory = self._fresh[None].copy()

    def forget(self, tracks: Indices) -> None:
        self._memory[tracks] = self._fresh

    def select(self, tracks: Indices) -> None:
        self._memory = self._memory.take(tracks, axis=0)

    def scores(self, places_m: Floats, values: Floats, step_m: float, turn_rad: float) -> Floats:
        """Each track's log ratio for a sample that was taken a step and a turn after the last, at these places."""
        lattice = self._lattice
        standard = (values[self._channels] - self._offsets) / self._sigmas
        terms = np.array([self._terms(channel, step_m, turn_rad) for channel in self._channels]).reshape(-1, 6)
        cells = (places_m - lattice.origin_m) / lattice.spacing_m
        mapped = _follow(self._grids, cells, standard, terms, self._memory)
        return np.asarray(mapped - _follow(self._no_grids, np.zeros((1, 2)), standard, terms, self._no_map_memory))

    def _terms(self, channel: int, step_m: float, turn_rad: float) -> list[float]:
        """The noise's variance, the field's change over a step, and each repeatability's variance and change."""
        spacing_m, length_m = self._lattice.spacing_m, self._character.textures[channel].length_m
        step_m = max(step_m, SAMPLE_CELLS * spacing_m)
        terms = [self._character.noise(channel) ** 2, _change(step_m / length_m)]
        misplaced = min(3 * _PLACE_CELLS2 * (spacing_m / length_m) ** 2, 0.5)
        for model in REPEATABILITIES:
            pass_length_m = model.pass_cells * spacing_m + model.pass_lengths * length_m
            variance = model.pass_sigma**2 + model.heading_level**2
            change = variance * _change(step_m / pass_length_m) + misplaced * _change(2 * step_m / length_m)
            change += 2 * (model.heading_level**2 + model.heading_gain) * (1.0 - math.cos(turn_rad))
            terms += [variance + misplaced, change]
        return terms


def warm_up() -> None:
    _follow(np.ones((1, 2, 2, 2)), np.zeros((1, 2)), np.zeros(1), np.ones((1, 6)), np.ones((1, 1, 5)))


def _change(lengths: float) -> float:
    """The variance of a unit Matern 3/2 field's change over this many lengths."""
    radius = math.sqrt(3.0) * lengths
    return 2.0 * (1.0 - (1.0 + radius) * math.exp(-radius))


@njit(cache=True, nogil=True, error_model="numpy")
def _follow(grids: Floats, cells: Floats, values: Floats, terms: Floats, memory: Floats) -> Floats:
    """Each track's log likelihood of one sample. `grids` is (channel, y, x, 2): the mean and the unexplained share."""
    scores = np.empty(len(cells))
    rows, columns = grids.shape[1], grids.shape[2]
    for track in range(len(cells)):
        x, y = min(max(cells[track, 0], 0.0), columns - 1.0), min(max(cells[track, 1], 0.0), rows - 1.0)
        beyond = min((abs(x - cells[track, 0]) + abs(y - cells[track, 1])) / 4.0, 1.0)  # the map fades past its edge
        column, row = min(int(x), columns - 2), min(int(y), rows - 2)
        right, up = x - column, y - row
        likelihood = 1.0
        for channel in range(len(values)):
            if math.isnan(values[channel]):
                continue
            mean = unexplained = 0.0
            for corner in range(4):
                weight = (right if corner & 1 else 1.0 - right) * (up if corner & 2 else 1.0 - up)
                mean += weight * grids[channel, row + (corner >> 1), column + (corner & 1), 0]
                unexplained += weight * grids[channel, row + (corner >> 1), column + (corner & 1), 1]
            miss = values[channel] - (1.0 - beyond) * mean
            unexplained += beyond * (1.0 - unexplained)
            tight = either = 0.0
            for kind in range(2):
                # The level and its variance are kept in units of what is left unexplained at the place.
                left = unexplained + terms[channel, 2 + 2 * kind] * (1.0 - unexplained)
                change = math.sqrt(unexplained) * terms[channel, 1] + terms[channel, 3 + 2 * kind]
                renewed = min(change / left, 1.0)
                level = memory[track, channel, _LEVEL + kind] * math.sqrt(1.0 - renewed)
                variance = memory[track, channel, _VARIANCE + kind] * (1.0 - renewed) + renewed
                total = variance + terms[channel, 0] / left
                surprise = miss / math.sqrt(left) - level
                memory[track, channel, _LEVEL + kind] = level + variance / total * surprise
                memory[track, channel, _VARIANCE + kind] = variance - variance * variance / total
                base = 1.0 + surprise * surprise / (_FREEDOM * total)
                density = 1.0 / (base * base * base * math.sqrt(total * left)) + 1e-30  # Student's t
                trust = memory[track, channel, _TRUST]
                either += density * (1.0 - trust if kind else trust)
                tight = tight if kind else either
            memory[track, channel, _TRUST] = min(max(tight / either, 1e-3), 1.0 - 1e-3)
            likelihood *= either
        scores[track] = math.log(likelihood)
    return scores
