"""The drive's samples along one estimate of the track, corrected for their sensors' errors."""

from dataclasses import replace

import numpy as np

from calibration.refine.block_variables import BlockVariables
from calibration.refine.chain import Chain
from calibration.refine.drive import DriveLog, Flags, Rows
from calibration.refine.variables import Residuals
from hostlink.model.estimates import Floats
from onboard.frontend.sampler import CLOCK, CONDITIONS, MEAN_TURN
from onboard.localisation.calibration.changes import changed_places, outdated
from onboard.localisation.calibration.fit import apply_terms, candidates, fit_terms
from onboard.localisation.calibration.terms import EARLIER, Readings
from onboard.localisation.samples.channel_model import evidence_weights
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.vecchia.blocks import Samples, choose_blocks, middle_and_spread, standardised
from onboard.localisation.vecchia.prediction import FIELD_WEIGHT, Hyperparameters, Pairs, Prediction
from onboard.maths.se2 import Points, as_pairs, as_points

# On the online estimator's deviation of a hard iron, as a prior. It had the same readings, but also used the vector as
# a compass, which the field's likelihood does not.
_IRON_WIDENING = 2.0
_CHANGE_BLOCKS = 128  # that are searched for changes at once
_CALIBRATION_BLOCKS = 32, 800  # the fewest in a fit, and the most over all the channels together


class TrackSamples:
    """It adds the hard irons and the sensors' lever arm to the chain's variables. The rest is in the calibration."""

    def __init__(self, drive: DriveLog, chain: Chain, spacing_m: float) -> None:
        self._drive, self._chain, self._spacing_m, self._channels = drive, chain, spacing_m, drive.channels
        self.placed = drive.placed()[drive.samples["moment"]]
        self.rows = drive.samples[self.placed]
        self.irons = chain.variables.add(len(drive.channels.vectors), 2, shared=True)
        online = [drive.blocks[iron_block(vector).name][1] for vector in range(len(self.irons))]
        self._iron_sigmas = _IRON_WIDENING * np.ravel(online) + 1e-9
        self.arm = BlockVariables(chain.variables, drive.channels.arm.block, np.zeros(1))
        self._clocks_s, self._pieces = drive.clock_s[self.rows["moment"]], drive.pieces()[self.rows["moment"]]
        self._weights = FIELD_WEIGHT * evidence_weights(drive.channels.groups)
        self._middles, self.scales = np.zeros(len(self._weights)), np.ones(len(self._weights))
        self._saved_columns = self._read_saved()
        self.replaced = 0  # values that a later visit contradicted

    def begin(self, state: Floats) -> None:
        state[self.irons] = as_pairs(self._channels.hard_irons)
        state[self.arm.columns] = self._drive.blocks[self.arm.block.name][0]

    def standardise(self, state: Floats) -> list[int]:
        """Find each channel's middle and spread. Returns those that vary enough to localise by."""
        values, varying = self.room_values(state, self.placed), []
        for channel in self._channels.covariances:
            middle, spread = middle_and_spread(values[:, channel])
            if spread:
                self._middles[channel], self.scales[channel] = middle, spread
                varying.append(channel)
        return varying

    def hard_irons(self, state: Floats) -> Points:
        return as_points(state[self.irons])

    def arm_m(self, state: Floats) -> complex:
        return self._channels.arm.stated_m + complex(*state[self.arm.columns[0]])

    def priors(self, state: Floats) -> list[Residuals]:
        residuals = (state[self.irons] - as_pairs(self._channels.hard_irons)).ravel() / self._iron_sigmas
        jacobian = self._chain.variables.matrix(1 / self._iron_sigmas[:, None], self.irons.reshape(-1, 1))
        return [Residuals(jacobian, residuals, float(residuals @ residuals) / 2), self.arm.prior(state)]

    def readings(self, state: Floats, chosen: Flags) -> Readings:
        channels, rows = self._channels, self._drive.samples[chosen]
        headings_rad = self._chain.poses(state)[self._chain.node_of(rows["moment"]), 2]
        read = channels.values[chosen], channels.rates[chosen], channels.conditions[chosen], channels.mean_turns[chosen]
        return Readings(*read, headings_rad, rows["visit"])

    def room_values(self, state: Floats, chosen: Flags, turned: bool = True) -> Floats:
        """Some samples' corrected values. Vectors are in the room's frame, or unless `turned`, the robot's."""
        readings, channels = self.readings(state, chosen), self._channels
        values, irons = channels.calibration.corrected(readings), self.hard_irons(state)
        return channels.vectors.to_room(values, readings.mean_turns, readings.headings_rad * turned, irons)

    def axes(self, state: Floats) -> Points:
        """What the lever arm is multiplied by, at each placed sample."""
        return self.readings(state, self.placed).axes

    def places(self, state: Floats, chosen: Flags) -> tuple[Points, Floats]:
        """Where the sensors were at some samples, and the robot's headings."""
        rows: Rows = self._drive.samples[chosen]
        track_m, headings_rad = (each[rows["moment"]] for each in self._chain.track(state))
        arms_m = self.arm_m(state) * as_points(self._channels.conditions[chosen, MEAN_TURN])
        offsets_m = rows["offset_m"] * np.exp(-1j * rows["online_rad"]) + arms_m
        return track_m + offsets_m * np.exp(1j * headings_rad), headings_rad

    def shifts_m(self, state: Floats, chosen: Flags, with_saved: bool) -> dict[int, Points]:
        """From `places` to those of the channels that sit apart, after any of a saved map's if `with_saved`."""
        if not (calibration := self._channels.calibration).has_shifts:
            return {}
        own = self.readings(state, chosen)
        clocks_s = own.conditions[:, CLOCK]
        if with_saved and (saved := self._drive.saved):
            return calibration.shifts_m(self._after_saved(own), np.append(saved.samples.clocks_s, clocks_s))
        return calibration.shifts_m(own, clocks_s)

    def at(self, state: Floats) -> Samples:
        """Those that can be placed, behind any saved map's."""
        (places_m, headings_rad), room = self.places(state, self.placed), self.room_values(state, self.placed)
        along_m = np.cumsum(np.abs(np.diff(places_m, prepend=places_m[:1])))
        columns: list[np.ndarray] = [places_m, headings_rad, along_m, self._clocks_s, self._pieces]
        columns += [self.rows["epoch"], room]
        slopes, fixed = self._value_slopes(room, headings_rad), 0
        if saved := self._saved_columns:
            columns, fixed = [np.concatenate(pair) for pair in zip(saved, columns, strict=True)], len(saved[0])
            slopes = None if slopes is None else np.pad(slopes, ((fixed, 0), (0, 0), (0, 0)))
        places_m, headings_rad, along_m, clocks_s, pieces, epochs, values = columns
        values, shifts_m = standardised(values, self._middles, self.scales), self.shifts_m(state, self.placed, True)
        scaling = self._weights, self._middles, self.scales
        return Samples(
            places_m, headings_rad, along_m, clocks_s, pieces, epochs, values, *scaling, shifts_m, slopes, fixed
        )

    def calibrate(self, state: Floats, hyper: dict[int, Hyperparameters]) -> Floats:
        """One step of self-calibration along this track. Returns the state, with any change of the hard irons."""
        calibration, samples, state = self._channels.calibration, replace(self.at(state), slopes=None), state.copy()
        most = max(_CALIBRATION_BLOCKS[1] // len(hyper), _CALIBRATION_BLOCKS[0])
        pairs = Pairs(samples, choose_blocks(samples, self._spacing_m, most))
        predictions = {channel: Prediction(pairs, channel, own).linearised() for channel, own in hyper.items()}
        features = {name for group in self._channels.groups if len(group) > 1 for name in group}
        wanted = {
            sensor: candidates(calibration, sensor, self._channels.left_out, sensor.name in features)
            for sensor in calibration.sensors()
            if hyper.keys() >= set(sensor.channels)
        }
        fitted = fit_terms(calibration, wanted, self._all_readings(state), samples, predictions, self._spacing_m)
        for sensor, result in fitted.items():
            was_flawed, iron = sensor in calibration.flawed_sensors(), apply_terms(calibration, sensor, result)
            # The smoother finds a hard iron better by itself, unless other terms have just changed what it means.
            if sensor.vector is not None and (was_flawed or sensor in calibration.flawed_sensors()):
                state[self.irons[sensor.vector]] += iron.real, iron.imag
                self._channels.hard_irons[sensor.vector] += iron
        return state

    def follow_changes(self, state: Floats, hyper: dict[int, Hyperparameters]) -> bool:
        """Drop the values that a later visit contradicts. True if there were any."""
        samples, visits, before = replace(self.at(state), slopes=None), self._all_readings(state).visits, self.replaced
        if visits.min() == visits.max():
            return False
        sensors = [each for each in self._channels.calibration.sensors() if hyper.keys() >= set(each.channels)]
        blocks, saved = choose_blocks(samples, self._spacing_m), self._drive.saved
        for window in np.array_split(blocks, -(-len(blocks) // _CHANGE_BLOCKS)):
            for sensor, changed in changed_places(samples, window, visits, hyper, sensors).items():
                rows = outdated(samples.places_m, visits, samples.places_m[changed], visits[changed], self._spacing_m)
                own = np.flatnonzero(self.placed)[rows[rows >= samples.fixed] - samples.fixed]
                tables = [
                    (self._channels.values, own),
                    *([(saved.samples.values, rows[rows < samples.fixed])] if saved else []),
                ]
                for values, some in tables:
                    self.replaced += int(np.isfinite(values[some][:, sensor.channels]).sum())
                    values[some[:, None], sensor.channels] = np.nan
        self._saved_columns = self._read_saved()
        return self.replaced > before

    def _read_saved(self) -> list[np.ndarray]:
        if self._drive.saved is None:
            return []
        saved = self._drive.saved.samples
        before = np.zeros(len(saved.poses), np.int64)  # the first epoch, and a piece that is none of the drive's
        track = as_points(saved.poses[:, :2]), saved.poses[:, 2], saved.along_m, saved.clocks_s
        return [*track, before - 2, before, saved.room_values(self._channels.vectors)]

    def _all_readings(self, state: Floats) -> Readings:
        """For each of the samples of `at`."""
        return self._after_saved(self.readings(state, self.placed))

    def _after_saved(self, own: Readings) -> Readings:
        if self._drive.saved is None:
            return own
        saved = self._drive.saved.samples
        count, mean_turns = len(saved.poses), np.zeros((len(saved.poses), own.mean_turns.shape[1]), complex)
        still = np.zeros(saved.values.shape), np.zeros((count, CONDITIONS)), mean_turns
        earlier = Readings(saved.values, *still, saved.poses[:, 2], np.full(count, EARLIER))
        return Readings(*(np.concatenate(pair) for pair in zip(earlier, own, strict=True)))

    def _value_slopes(self, room: Floats, headings_rad: Floats) -> Floats | None:
        channels = self._channels
        if not channels.vectors:
            return None
        slopes = np.zeros((*room.shape, 1 + 2 * len(channels.vectors)))
        for vector, x, y in channels.vectors.pairs():
            mean_turns = channels.mean_turns[self.placed, vector] * np.exp(1j * headings_rad)
            both = np.column_stack([1j * room[:, x] - room[:, y], -mean_turns, -1j * mean_turns])
            columns = [0, 1 + 2 * vector, 2 + 2 * vector]
            slopes[:, x, columns], slopes[:, y, columns] = both.real, both.imag
        return slopes / self.scales[:, None]
