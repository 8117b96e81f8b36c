"""What is known of each channel for localising: its hyperparameters, and how well it repeats on a second visit."""

import math
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.prior import trend_basis
from onboard.field.multichannel import MAX_CHANNELS, Group, MultiChannelMap
from onboard.field.settings import TrendSettings
from onboard.localisation import tuning
from onboard.localisation.calibration.terms import Sensor
from onboard.localisation.samples.hyperparameters import Field, Hyperparameters
from onboard.localisation.samples.kernels import LEAST_NOISE
from onboard.localisation.samples.store import UNBROKEN_CELLS, SampleStore
from onboard.runtime.saved_attributes import SavedAttributes


class PassCovariance(NamedTuple):
    """How a channel's samples covary, within a pass and between passes. Deviations are in the channel's units."""

    length_m: float
    sigma: float
    noise: float
    pass_sigma: float  # of an error that each pass has to itself
    pass_length_m: float  # along the track
    heading_sigma: float  # of a part of the field that differs with the heading
    turning_sigma: float  # of an offset that turns with the robot


def evidence_weights(groups: Sequence[Group]) -> Floats:
    """Of each channel. The features of one image share their errors, so each counts for less."""
    return np.array([len(group) ** -tuning.IMAGE_SHARING for group in groups for _ in group])


class ChannelModel:
    """Everything here is learnt from the samples; the config's `[field]` guesses play no part."""

    SAVED = SavedAttributes(peak_repeatability=np.ndarray, total_evidence_nats=float, offset_variances=np.ndarray)

    def __init__(self, maps: MultiChannelMap, trend: TrendSettings | None) -> None:
        self._maps, self.spacing_m, self._trend = maps, maps.spacing_m, trend
        # Of the visit's offsets from the map, in sigmas squared: a constant one, and one that turns with the robot.
        self.offset_variances = np.zeros((MAX_CHANNELS, 2))
        self.clear()

    def clear(self) -> None:
        self.hyperparameters = [Hyperparameters(self.spacing_m) for _ in range(MAX_CHANNELS)]
        self.pass_weights = np.tile(tuning.FIRST_PASS_WEIGHTS, (MAX_CHANNELS, 1))  # the pass models' probabilities
        self.peak_repeatability = self.repeatability  # of late; being lost makes every channel seem loose
        self.evidence_nats = 0.0  # that the field repeats at all, from the matches of late
        self.total_evidence_nats = 0.0  # the same from all of them

    @property
    def repeatability(self) -> Floats:
        """Of each channel. It rises as revisits agree."""
        return np.asarray(1.0 - self.pass_weights[:, -1])

    @property
    def length_m(self) -> float:
        """The middle one of the channels' lengths."""
        return median([fitted.length_m for fitted in self.hyperparameters if fitted.ready] or [0.0])

    @property
    def weights(self) -> Floats:
        return evidence_weights(self._maps.groups)

    def learn_afresh(self, store: SampleStore, only: int | None = None) -> None:
        """From samples that came with no model; or `only` one channel, which was learnt from wild readings."""
        if only is None:
            self.clear()
        else:
            self.hyperparameters[only] = Hyperparameters(self.spacing_m)
        rows = np.argsort(store.along_m[: store.size])[-tuning.RELEARNT_SAMPLES :]
        breaks = np.diff(store.along_m[rows]) > UNBROKEN_CELLS * self.spacing_m
        places_m, values = store.sensor_poses(rows)[:, :2], store.room_values(rows)
        for trail in np.split(np.arange(len(rows)), 1 + np.flatnonzero(breaks)):
            for end in range(len(trail)):
                recent = trail[: end + 1][-tuning.NEIGHBOUR_SAMPLES :]
                self._learn(places_m[recent], values[recent], only)

    def learn(self, store: SampleStore, trail: list[int]) -> None:
        """Take in the last of some samples in a row."""
        recent = trail[-tuning.NEIGHBOUR_SAMPLES :]
        places_m, values = store.sensor_poses(recent)[:, :2], store.room_values(recent)
        self._learn(places_m, values, None)

    def _learn(self, places_m: Floats, values: Floats, only: int | None) -> None:
        distances_m = np.sqrt(((places_m[:, None] - places_m) ** 2).sum(axis=2))
        for channel in np.flatnonzero(np.isfinite(values[-1])).tolist():
            if only not in (None, channel):
                continue
            read = np.isfinite(values[:, channel])
            apart_m = distances_m if read.all() else np.ascontiguousarray(distances_m[read][:, read])
            self.hyperparameters[channel].learn(apart_m, values[read, channel])

    def recount(self, channel: int, values: Floats) -> None:
        """The channel's values so far were wrong, and these are the right ones."""
        fitted, values = self.hyperparameters[channel], values[np.isfinite(values)]
        if len(values):
            fitted.moments[:] = len(values), values.mean(), len(values) * values.var()
            fitted.refit()

    def usable(self, read: NDArray[np.bool_]) -> list[int]:
        """Of the channels marked, those that are known well enough to localise by."""
        return [channel for channel in np.flatnonzero(read).tolist() if self.hyperparameters[channel].ready]

    def field(self, channels: Sequence[int]) -> Field:
        """Of one channel, or of a vector's two parts together."""
        fitted = [self.hyperparameters[channel] for channel in channels]
        sigma = math.sqrt(sum(one.sigma**2 for one in fitted) / len(fitted))
        noise = math.sqrt(sum((one.sigma * one.noise) ** 2 for one in fitted) / len(fitted)) / sigma
        length_m = math.prod(one.length_m for one in fitted) ** (1 / len(fitted))
        return Field(length_m, sigma, math.hypot(noise, LEAST_NOISE))

    def pass_terms(self, field: Field) -> Floats:
        """A row for each pass model, as `pass_covariances` takes them."""
        rows = []
        for passes in tuning.PASS_MODELS:
            pass_length_m = passes.pass_cells * self.spacing_m + passes.pass_lengths * field.length_m
            by_heading = passes.heading_gain, passes.heading_level
            rows.append((passes.smoothing * field.length_m, *by_heading, passes.pass_sigma, pass_length_m, field.noise))
        return np.array(rows)

    def covariances(self, channels: Sequence[int]) -> list[PassCovariance]:
        """Under each pass model."""
        sigma, terms = (field := self.field(channels)).sigma, self.pass_terms(field).tolist()
        return [
            PassCovariance(
                length_m,
                sigma * math.sqrt(1 - heading_gain),
                sigma * noise,
                sigma * pass_sigma,
                pass_length_m,
                sigma * math.sqrt(heading_gain),
                sigma * heading_level,
            )
            for length_m, heading_gain, heading_level, pass_sigma, pass_length_m, noise in terms
        ]

    def typical_covariance(self, channel: int) -> PassCovariance:
        """The pass models' geometric mean. It leans to the close one, since drift makes any channel seem loose."""
        weights = self.pass_weights[channel] + 3.0 * np.array([each is tuning.CLOSE for each in tuning.PASS_MODELS])
        return PassCovariance(*np.exp(weights / weights.sum() @ np.log(self.covariances([channel]))).tolist())

    def of_camera(self, sensor: Sensor) -> bool:
        return any(len(group) > 1 and sensor.name in group for group in self._maps.groups)

    def take_match(self, pass_weights: Mapping[int, Floats], evidence_nats: float) -> None:
        self.total_evidence_nats += float(np.logaddexp(evidence_nats, 0.0)) - math.log(2)
        self.evidence_nats = float(np.clip(self.evidence_nats + evidence_nats, *tuning.EVIDENCE_NATS))
        channels, posterior = list(pass_weights), np.array(list(pass_weights.values()))
        forgetting = tuning.REPEATABILITY_FORGETTING
        self.pass_weights[channels] = (1 - forgetting) * posterior + forgetting * tuning.FIRST_PASS_WEIGHTS
        faded = tuning.PEAK_REPEATABILITY_FADE * self.peak_repeatability[channels]
        self.peak_repeatability[channels] = np.maximum(self.repeatability[channels], faded)

    def drift_variance(self, place_m: Floats) -> float:
        """What `[trend]` adds to a reading's variance here in a second, in the channels' units squared."""
        if self._trend is None:
            return 0.0
        return self._trend.noise**2 * float((trend_basis(place_m[None], self._trend) ** 2).sum())

    def arrays(self, channels: int) -> dict[str, Floats]:
        hyperparameters = self.hyperparameters[: max(channels, 1)]
        return {
            "pass_weights": self.pass_weights.copy(),
            "evidence": np.array(self.evidence_nats),
            "totals": np.array([fitted.totals for fitted in hyperparameters]),
            "moments": np.array([fitted.moments for fitted in hyperparameters]),
        }

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self.clear()
        self.pass_weights[:] = arrays["pass_weights"]
        self.peak_repeatability = self.repeatability
        self.evidence_nats = float(arrays["evidence"])
        for fitted, totals, moments in zip(self.hyperparameters, arrays["totals"], arrays["moments"], strict=False):
            fitted.totals[:], fitted.moments[:] = totals, moments
            fitted.refit()
