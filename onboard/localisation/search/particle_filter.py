"""The relocaliser's particle filter (Monte Carlo localisation). It is seeded, so a replay repeats it."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix
from onboard.frontend.sampler import MEAN_TURN, FieldSample
from onboard.localisation import tuning
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.search.map_likelihood import TURNS_RAD, MapLikelihood
from onboard.localisation.sensors.vector_compass import hard_irons
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.motion import HEADING, TURN_BIAS, VEER, Leg, leg_variances
from onboard.localisation.tuning import PARTICLES
from onboard.maths.se2 import wrap, wrap_all

_SAMPLES_TO_DOUBLE, _MOST_NEEDED = 48, 4.0  # of the evidence that a place needs, and the largest factor on it


class Found(NamedTuple):
    pose: Floats  # x, y and heading
    covariance: Floats
    by_map: bool  # then the covariance is relative to the map there; by fixes, to the room


class ParticleFilter:
    """The pose filter goes on by dead reckoning meanwhile, and each particle copies its motion.

    With probability `unmoved` the robot is where that filter has it; otherwise it is anywhere.
    """

    def __init__(
        self, bank: FilterBank, store: SampleStore, spacing_m: float, likelihood: MapLikelihood, unmoved: float
    ) -> None:
        self._bank, self._store, self._vectors, pose = bank, store, store.vectors, bank.leader
        self._pose, self._spacing_m, self._likelihood = pose, spacing_m, likelihood
        self._rng = np.random.default_rng(store.size)
        self._known_m = store.positions_m(store.mapped)
        near = PARTICLES if unmoved == 1.0 else PARTICLES // 12
        self._particles = np.vstack([self._believed(near), self._anywhere(PARTICLES - near)])
        self._unmoved = (np.arange(PARTICLES) < near) & (unmoved < 1.0)
        self._weights = np.where(np.arange(PARTICLES) < near, unmoved / near, (1 - unmoved) / max(PARTICLES - near, 1))
        self.samples = 0
        self._evidence_nats, self._has_fix = 0.0, False
        self._anchor, self._anchor_s = pose.mean[:3].copy(), pose.clock_s
        self._sampled_m, self._sampled_rad = bank.driven_m.copy(), float(pose.mean[HEADING])
        self._summarise()

    @property
    def unmoved(self) -> float:
        """The probability that the pose filter was right all along."""
        return float(self._weights @ self._unmoved)

    def take_sample(self, sample: FieldSample) -> None:
        self._follow()
        self.samples += 1
        if not self._has_fix:
            self._refresh()
        before_m, self._sampled_m = self._sampled_m, self._bank.driven_m + sample.offset_m
        before_rad, self._sampled_rad = self._sampled_rad, float(self._pose.mean[HEADING])
        arm_m = self._store.arm_m() * complex(*sample.conditions[MEAN_TURN]) * cmath.rect(1.0, self._sampled_rad)
        places_m = self._particles[:, :2] + self._turned(sample.offset_m + np.array([arm_m.real, arm_m.imag]))
        values, turned = (
            self._in_room(sample, each) for each in (self._particles[:, HEADING], self._sampled_rad + TURNS_RAD)
        )
        step_m, turn_rad = math.dist(before_m, self._sampled_m), self._sampled_rad - before_rad
        scores = self._likelihood.scores(places_m, values, turned, step_m, turn_rad)
        self._evidence_nats = max(self._evidence_nats + self._reweigh(tuning.TEMPERING * scores), 0.0)

    def take_fix(self, fix: Fix, age_s: float) -> None:
        """Call before the pose filter takes the fix, and `follow_correction` after."""
        self._follow()
        if (then := self._pose.recent_pose(age_s)) is None:
            return
        behind_m = self._turned(then[0][:2] - self._pose.position_m)
        innovations_m = np.array([fix.x_m, fix.y_m]) - self._particles[:, :2] - behind_m
        # Each particle stands for a small patch, so that a fix sharper than their spacing does not kill them all.
        patch_m2 = (self._spacing_m / 2) ** 2
        squares = (innovations_m**2).sum(axis=1) / (patch_m2 + fix.sigma_m**2)
        if not self._has_fix and self._weights @ np.exp(-squares / 2) < 0.05:
            self._particles[:, :2] += innovations_m + fix.sigma_m * self._rng.standard_normal((PARTICLES, 2))
            if self._unmoved.any():
                self._particles[:, HEADING] = self._headings(PARTICLES)
            self._unmoved[:], self._weights[:] = False, 1 / PARTICLES
            squares[:] = 0.0
        elif squares.min() > 25.0:
            self._has_fix = False  # this fix or the first one jumped; the next starts afresh if it must
            return
        else:
            self._particles[:, :2] += innovations_m * patch_m2 / (patch_m2 + fix.sigma_m**2) * (squares < 25.0)[:, None]
        self._has_fix = True
        self._reweigh(-squares / 2)

    def follow_correction(self) -> None:
        self._anchor = self._pose.mean[:3].copy()
        self._summarise()

    def found(self, fixes_are_fresh: bool, least_samples: int) -> Found | None:
        """The pose, once nearly all belief is on one place and the map or fixes bear it out."""
        # A long search has many chances of a look-alike, and the longer it fails, the likelier is another site.
        needed_nats = tuning.FOUND_NATS * min(1 + self.samples / _SAMPLES_TO_DOUBLE, _MOST_NEEDED)
        by_map = self._evidence_nats >= needed_nats and self.samples >= max(tuning.FOUND_SAMPLES, least_samples)
        if not (by_map or (self._has_fix and fixes_are_fresh)):
            return None
        spacing_m, centre = self._spacing_m, self._mean()
        found_m = tuning.FOUND_CELLS * spacing_m
        for _ in range(3):
            deviations = self._deviations(centre)
            close = (np.hypot(*deviations[:, :2].T) < 3 * found_m) & (np.abs(deviations[:, HEADING]) < 1.0)
            share = self._weights @ close
            if share < 0.5:
                return None
            centre = centre + (self._weights * close) @ deviations / share
        deviations = self._deviations(centre)
        covariance = (deviations.T * (self._weights * close)) @ deviations / share
        sharp = np.trace(covariance[:2, :2]) < found_m**2 and covariance[2, 2] < tuning.FOUND_RAD**2
        if share < tuning.FOUND_SHARE or not sharp:
            return None
        covariance = 2 * covariance + np.diag([(spacing_m / 2) ** 2] * 2 + [0.0])  # resampling leaves it too narrow
        return Found(centre, covariance, not self._has_fix)

    def _follow(self) -> None:
        pose, rng, spacing_m = self._pose, self._rng, self._spacing_m
        step_m, turn_rad = pose.position_m - self._anchor[:2], pose.mean[HEADING] - self._anchor[HEADING]
        duration_s, cells = pose.clock_s - self._anchor_s, math.hypot(*step_m) / spacing_m
        leg = Leg(duration_s, cells * spacing_m, turn_rad)
        position_m2 = leg_variances(pose.motion, leg)[0] + (tuning.ROUGHENING_CELLS * spacing_m) ** 2 * cells
        self._particles[:, :2] += self._turned(step_m) + math.sqrt(position_m2) * rng.standard_normal((PARTICLES, 2))
        if pose.heading_is_measured:
            self._particles[:, HEADING] = pose.mean[HEADING]
        elif cells or turn_rad:
            # A steady bias is spread as if it were noise over the ten seconds or so that a search takes.
            leg = leg._replace(duration_s=min(duration_s, 10.0))
            bias_rad2 = pose.covariance[TURN_BIAS, TURN_BIAS] * leg.duration_s
            bias_rad2 += pose.covariance[VEER, VEER] * leg.distance_m**2 / max(leg.duration_s, 0.1)
            sigma_rad = math.sqrt(
                leg_variances(pose.motion, leg)[1] + 10.0 * bias_rad2 + tuning.ROUGHENING_RAD**2 * cells
            )
            self._particles[:, HEADING] += turn_rad + sigma_rad * rng.standard_normal(PARTICLES)
        self._anchor, self._anchor_s = pose.mean[:3].copy(), pose.clock_s

    def _in_room(self, sample: FieldSample, headings_rad: Floats) -> Floats:
        """The sample's values, as they would be at each of these headings."""
        values = self._store.calibration.corrected_at_headings(sample, headings_rad)
        if not self._vectors:
            return values
        values, irons = (
            np.broadcast_to(values, (len(headings_rad), values.shape[1])),
            hard_irons(self._pose, len(self._vectors)),
        )
        return self._vectors.to_room(values, sample.mean_turns[None], headings_rad, irons)

    def _turned(self, vector_m: Floats) -> Floats:
        """A vector of the pose filter's frame, in each particle's."""
        if self._pose.heading_is_measured:
            return np.broadcast_to(vector_m, (PARTICLES, 2))
        angles_rad = self._particles[:, HEADING] - self._anchor[HEADING]
        cos, sin = np.cos(angles_rad), np.sin(angles_rad)
        return np.column_stack([cos * vector_m[0] - sin * vector_m[1], sin * vector_m[0] + cos * vector_m[1]])

    def _believed(self, count: int) -> Floats:
        """Where the wheels are still being learnt, drift that any of their hypotheses allows is not a move."""
        bank = self._bank
        variances, directions = np.linalg.eigh(bank.covariance() if bank.learning else self._pose.covariance[:3, :3])
        root = directions * np.sqrt(np.maximum(variances, 0.0))
        return np.asarray(self._pose.mean[:3] + self._rng.standard_normal((count, 3)) @ root.T)

    def _anywhere(self, count: int) -> Floats:
        """Half near known samples, where they can be told apart, and half all over the area."""
        lattice, rng = self._likelihood.lattice, self._rng
        known_m = self._known_m[rng.integers(len(self._known_m), size=count // 2)]
        size_m = lattice.spacing_m * np.array([lattice.nx - 1, lattice.ny - 1])
        places_m = [known_m + self._spacing_m * rng.standard_normal(known_m.shape)]
        places_m.append(lattice.origin_m + size_m * rng.random((count - count // 2, 2)))
        return np.column_stack([np.vstack(places_m), self._headings(count)])

    def _headings(self, count: int) -> Floats:
        """A robot is often put down facing as it did."""
        turned = (self._rng.random(count) < 0.8) & (not self._pose.heading_is_measured)
        spread_rad = np.where(turned, math.pi, 0.0 if self._pose.heading_is_measured else 0.1)
        return np.asarray(self._pose.mean[HEADING] + spread_rad * self._rng.uniform(-1.0, 1.0, count))

    def _refresh(self) -> None:
        count = int(tuning.FRESH_PARTICLES * PARTICLES)
        weakest = np.argpartition(self._weights * self._rng.uniform(0.9, 1.0, PARTICLES), count)[:count]
        self._particles[weakest], self._unmoved[weakest] = self._anywhere(count), False
        self._particles[weakest[: count // 10]] = self._believed(count // 10)
        self._likelihood.forget(weakest)
        self._weights[weakest] = tuning.FRESH_BELIEF / count
        self._weights /= self._weights.sum()

    def _reweigh(self, scores: Floats) -> float:
        """Returns the log of the mean factor."""
        logs = np.log(self._weights + 1e-300) + scores
        weights = np.exp(logs - logs.max())
        self._weights = weights / weights.sum()
        if 1 / (self._weights @ self._weights) < PARTICLES / 4:
            self._resample()
        self._summarise()
        return float(logs.max() + np.log(weights.sum()))

    def _resample(self) -> None:
        """Draw by the square root of the weights, which keeps unlikely places alive for longer."""
        chances = np.sqrt(self._weights)
        cumulative = np.cumsum(chances)
        thresholds = (np.arange(PARTICLES) + self._rng.random()) * cumulative[-1] / PARTICLES
        drawn = np.minimum(np.searchsorted(cumulative, thresholds), PARTICLES - 1)
        self._particles, self._unmoved = self._particles[drawn], self._unmoved[drawn]
        self._likelihood.select(drawn)
        self._weights = chances[drawn] / chances[drawn].sum()

    def _mean(self) -> Floats:
        headings_rad = self._particles[:, HEADING]
        heading_rad = math.atan2(self._weights @ np.sin(headings_rad), self._weights @ np.cos(headings_rad))
        return np.append(self._weights @ self._particles[:, :2], wrap(heading_rad))

    def _deviations(self, pose: Floats) -> Floats:
        deviations = self._particles - pose
        deviations[:, HEADING] = wrap_all(deviations[:, HEADING])
        return deviations

    def _summarise(self) -> None:
        deviations = self._deviations(self._pose.mean[:3])
        self.spread = (deviations.T * self._weights) @ deviations  # about the pose that is reported
