"""What is known of the field sensors' errors, and the correction of their readings by it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hostlink.model.estimates import Floats
from onboard.frontend.sampler import CLOCK, CONDITIONS, FieldSample
from onboard.frontend.vectors import VectorChannels
from onboard.localisation.calibration.terms import Effect, Readings, Sensor, sensor_slopes, visit_slopes
from onboard.maths.se2 import Points
from onboard.runtime.saved_attributes import SavedAttributes

MOST_EARLIER_ARMS = 256


@dataclass
class Term:
    """The estimate of one effect. One that the user stated has no covariance."""

    value: list[float]
    covariance: list[list[float]] = field(default_factory=list)

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def stated(self) -> bool:
        return not self.covariance


Terms = dict[Effect, Term]  # an effect that is absent has not been seen


@dataclass
class Units:
    """A sensor's reading in the map's units is `scale` x reading - `shift`. Its gain acts about `mean`."""

    scale: float = 1.0
    shift: float = 0.0
    mean: float = 0.0


@dataclass
class Visit:
    """By sensor. The first visit to a site sets the map's units, and its level is the one at the time `level_s`."""

    began_s: float
    level_s: float
    is_first: bool
    ended_s: float = 0.0  # as far as its terms have been fitted
    units: dict[str, Units] = field(default_factory=dict)
    terms: dict[str, Terms] = field(default_factory=dict)


class Calibration:
    """Sensors are known by name, since a saved map may number the channels otherwise."""

    SAVED = SavedAttributes(
        terms=dict[str, Terms],
        visits=list[Visit],
        unseen=dict[str, dict[Effect, float]],
        origin_m=complex,
        earlier_arms=list[tuple[float, dict[str, complex]]],
    )

    def __init__(self, vectors: VectorChannels) -> None:
        self._vectors = vectors
        self.terms: dict[str, Terms] = {}
        self.visits = [Visit(0.0, 0.0, is_first=True)]
        self.unseen: dict[str, dict[Effect, float]] = {}  # each effect's deviation at the last fit, seen or not
        self.origin_m = 0j  # the stated place on the robot from which stated positions count
        # The `arms_m` of the robots that took a saved map's samples, each with the clock of its last one.
        self.earlier_arms: list[tuple[float, dict[str, complex]]] = []

    def sensors(self) -> list[Sensor]:
        """A vector has the name of its first channel."""
        names, pairs = list(self._vectors.numbers), self._vectors.pairs()
        paired = {channel for _, *pair in pairs for channel in pair}
        plain = [Sensor(name, (channel,)) for channel, name in enumerate(names) if channel not in paired]
        return [Sensor(names[x], (x, y), vector) for vector, x, y in pairs] + plain

    def flawed_sensors(self) -> list[Sensor]:
        """Those whose readings need any correction."""
        names = {name for terms in (self.terms, *(each.terms for each in self.visits)) for name in terms if terms[name]}
        names |= {name for each in self.visits for name, own in each.units.items() if own.scale != 1.0 or own.shift}
        return [sensor for sensor in self.sensors() if sensor.name in names] if names else []

    def terms_of(self, sensor: Sensor, visit: int | None) -> Terms:
        """Those of one visit, or with None, those that stay with the sensor."""
        return (self.terms if visit is None else self.visits[visit].terms).setdefault(sensor.name, {})

    def corrected(self, readings: Readings, visits_only: bool = False) -> Floats:
        """The values, in the map's units. Vectors are still along the robot's axes, with their hard iron."""
        values = readings.values.copy()
        for sensor in self.flawed_sensors():
            read = self.corrected_sensor(sensor, readings, visits_only)
            values[:, sensor.channels] = read[:, None].view(np.float64)[:, : len(sensor.channels)]
        return values

    def corrected_now(self, sample: FieldSample, heading_rad: float) -> Floats:
        """The values of one sample of the last visit."""
        if not self.flawed_sensors():
            return sample.values
        read = sample.values[None], sample.rates[None], sample.conditions[None], sample.mean_turns[None]
        return np.asarray(self.corrected(Readings(*read, np.array([heading_rad]), np.array([len(self.visits) - 1])))[0])

    def corrected_at_headings(self, sample: FieldSample, headings_rad: Floats) -> Floats:
        """The same, as a row for each heading that the robot may have, or one row if that makes no difference."""
        channels = len(self._vectors.numbers)
        east = self.corrected_now(sample, 0.0)[None, :channels]
        if not any(Effect.TURNING in own for own in self.terms.values()):
            return east
        north, west = (self.corrected_now(sample, heading_rad)[:channels] for heading_rad in (np.pi / 2, np.pi))
        cos, sin, middle = np.cos(headings_rad)[:, None], np.sin(headings_rad)[:, None], (east + west) / 2
        return np.asarray(middle + cos * (east - middle) + sin * (north - middle))

    def corrected_sensor(self, sensor: Sensor, readings: Readings, visits_only: bool = False) -> Points:
        read = self._in_map_units(sensor, readings)
        for visit in (*range(len(self.visits)), *[None] * (not visits_only)):
            for effect, term in self.terms_of(sensor, visit).items():
                if effect is not Effect.POSITION:
                    read = read - self.slopes(effect, sensor, readings, visit) @ term.value
        return read

    def slopes(self, effect: Effect, sensor: Sensor, readings: Readings, visit: int | None) -> Points:
        """(sample, size): how much of each reading one term explains."""
        read = np.nan_to_num(self._in_map_units(sensor, readings))
        if visit is None:
            slopes = sensor_slopes(effect, sensor, readings, read)
            return slopes * self.scales(sensor, readings)[:, None] if effect is Effect.LAG else slopes
        own = self.visits[visit]
        from_mean = read - own.units.get(sensor.name, Units()).mean
        slopes = visit_slopes(effect, sensor, readings, from_mean, own.began_s, own.level_s)
        return np.asarray(slopes * (readings.visits == visit)[:, None])

    def scales(self, sensor: Sensor, readings: Readings) -> Floats:
        return np.array([*(each.units.get(sensor.name, Units()).scale for each in self.visits), 1.0])[readings.visits]

    def shifts_m(self, readings: Readings, clocks_s: Floats) -> dict[int, Points]:
        """For each channel that sits apart from the others: from their place to its own, at each sample."""
        own_m, earlier_axes = self.arms_m(), np.exp(1j * readings.headings_rad) * (readings.axes == 0)
        robots = np.searchsorted([last_s for last_s, _ in self.earlier_arms], clocks_s)
        shifts_m: dict[int, Points] = {}
        for sensor in self.sensors():
            earlier_m = np.array([*(arms_m.get(sensor.name, 0j) for _, arms_m in self.earlier_arms), 0j])
            if sensor.name in own_m or earlier_m.any():
                shift_m = own_m.get(sensor.name, 0j) * readings.axes + earlier_m[robots] * earlier_axes
                shifts_m |= dict.fromkeys(sensor.channels, shift_m)
        return shifts_m

    def arms_until(self, last_s: float) -> list[tuple[float, dict[str, complex]]]:
        """The `earlier_arms` once this robot's samples have joined them."""
        earlier, own_m = self.earlier_arms, self.arms_m()
        if earlier and last_s <= earlier[-1][0]:
            return earlier
        is_same = bool(earlier) and earlier[-1][1] == own_m
        return [*earlier[: len(earlier) - is_same], (last_s, own_m)][-MOST_EARLIER_ARMS:]

    def arms_m(self) -> dict[str, complex]:
        """The same for this robot's own samples, along its axes."""
        if not self.origin_m and not any(Effect.POSITION in own for own in self.terms.values()):
            return {}
        arms_m = {}
        for sensor in self.sensors():
            term = self.terms_of(sensor, None).get(Effect.POSITION)
            arms_m[sensor.name] = (complex(*term.value) if term else 0j) - self.origin_m * (not (term and term.stated))
        return {name: arm_m for name, arm_m in arms_m.items() if arm_m}

    @property
    def has_shifts(self) -> bool:
        return bool(self.arms_m()) or any(arms_m for _, arms_m in self.earlier_arms)

    def contradicts(self, terms: Mapping[str, Mapping[Effect, list[float]]], origin_m: complex) -> bool:
        """Whether stating these would change or remove what was stated before, as when a sensor has been moved."""
        for name, own in self.terms.items():
            for effect, term in own.items():
                moved_m = (origin_m - self.origin_m) * (effect is Effect.POSITION)
                now = terms.get(name, {}).get(effect)
                if term.stated and (now is None or abs(complex(*now) + moved_m - complex(*term.value)) > 1e-9):
                    return True
        return False

    def freeze(self, readings: Readings) -> Readings:
        """The readings with every term that depends on their motion taken out for good, so that it can change."""
        conditions = readings.conditions * (np.arange(CONDITIONS) == CLOCK)
        still = readings._replace(rates=np.zeros_like(readings.rates), conditions=conditions)
        return still._replace(values=readings.values + self.corrected(readings) - self.corrected(still))

    def state(self, terms: Mapping[str, Mapping[Effect, list[float]]], origin_m: complex) -> None:
        """Fix these terms, in place of any that were stated before."""
        self.origin_m = origin_m
        for name in self.terms.keys() | terms.keys():
            learnt = {effect: term for effect, term in self.terms.get(name, {}).items() if not term.stated}
            stated = {effect: Term(value) for effect, value in terms.get(name, {}).items()}
            self.terms[name] = learnt | stated

    def forget(self, sensor: Sensor) -> None:
        """All that was learnt of it."""
        self.terms[sensor.name] = {effect: term for effect, term in self.terms_of(sensor, None).items() if term.stated}
        for visit in self.visits:
            visit.terms.pop(sensor.name, None)

    def _in_map_units(self, sensor: Sensor, readings: Readings) -> Points:
        read = sensor.read(readings.values)
        if not any(sensor.name in each.units for each in self.visits):
            return read
        shifts = np.array([*(each.units.get(sensor.name, Units()).shift for each in self.visits), 0.0])
        return np.asarray(self.scales(sensor, readings) * read - shifts[readings.visits])
