"""What a saved map says of the robot that made it. The next is often the same one, so that is its first guess."""

import math
from collections.abc import Callable, Collection
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.settings import Finite, NonNegative
from hostlink.model.estimates import Floats
from onboard.localisation.calibration.model import MOST_EARLIER_ARMS, Calibration, Term
from onboard.localisation.calibration.terms import Effect, Sensor
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.settings import MAX_ARM_M, MAX_SENSOR_LAG_S
from onboard.localisation.state.bank import FilterBank

_CLEAR_SIGMAS = 3.0


_Metres = Annotated[float, msgspec.Meta(ge=-MAX_ARM_M, le=MAX_ARM_M)]
_Arm = tuple[_Metres, _Metres]
_MOST = {Effect.POSITION: MAX_ARM_M, Effect.LAG: MAX_SENSOR_LAG_S, Effect.SOFT_IRON: 1.0}


class RobotGuess(msgspec.Struct, forbid_unknown_fields=True):
    odometry_weights: list[NonNegative] = []  # of the hypotheses of its noise
    arm_m: _Arm = (0.0, 0.0)
    terms: dict[str, dict[Effect, list[Finite]]] = {}  # that stay with each sensor
    # No guess, but a fact of the map: `Calibration.earlier_arms`.
    sample_arms: Annotated[list[tuple[Finite, dict[str, _Arm]]], msgspec.Meta(max_length=MOST_EARLIER_ARMS)] = []

    @classmethod
    def of(
        cls, weights: list[float], arm_m: tuple[Floats, Floats], calibration: Calibration, last_s: float
    ) -> "RobotGuess":
        """From the arm's estimate and deviations, and the clock of the map's last sample."""
        (forward_m, left_m), sigmas_m = arm_m[0].tolist(), arm_m[1]
        is_clear = _CLEAR_SIGMAS * math.hypot(*sigmas_m) < math.hypot(forward_m, left_m) < MAX_ARM_M
        terms = {
            name: {effect: term.value for effect, term in own.items() if not term.stated}
            for name, own in calibration.terms.items()
        }
        arms = [
            (until_s, {name: (each.real, each.imag) for name, each in arms_m.items() if abs(each) < MAX_ARM_M})
            for until_s, arms_m in calibration.arms_until(last_s)
        ]
        return cls(weights, (forward_m, left_m) if is_clear else (0.0, 0.0), terms, arms)

    @classmethod
    def from_array(cls, array: NDArray) -> "RobotGuess":
        """ValueError if it is damaged."""
        try:
            return msgspec.msgpack.decode(array.tobytes(), type=cls)
        except msgspec.DecodeError as error:
            raise ValueError(f"what it says of its robot is wrong: {error}") from error

    def array(self) -> NDArray[np.uint8]:
        return np.frombuffer(msgspec.msgpack.encode(self), np.uint8)

    def apply(
        self, bank: FilterBank, store: SampleStore, left_out: Collection[Effect], of_camera: Callable[[Sensor], bool]
    ) -> None:
        """Only where this robot has learnt nothing yet, and will fit the term again."""
        arm, calibration = store.arm, store.calibration
        names = {sensor.name for sensor in calibration.sensors()}
        calibration.earlier_arms = [
            (last_s, {name: complex(*each) for name, each in arms_m.items() if name in names})
            for last_s, arms_m in sorted(self.sample_arms, key=lambda each: each[0])
        ]
        bank.guess_weights(self.odometry_weights)
        for pose in bank.filters:
            if all(arm.sigmas) and not pose.value(arm).any() and Effect.POSITION not in left_out:
                pose.mean[pose.states(arm)] = self.arm_m
        for sensor in (each for each in calibration.sensors() if not of_camera(each)):
            own, parts = calibration.terms_of(sensor, None), len(sensor.channels)
            sizes = {Effect.POSITION: 2, Effect.LAG: 1, Effect.LOAD: parts}
            sizes[Effect.TURNING if parts == 1 else Effect.SOFT_IRON] = 2
            for effect, value in self.terms.get(sensor.name, {}).items():
                is_sound = len(value) == sizes.get(effect) and max(map(abs, value)) <= _MOST.get(effect, math.inf)
                if is_sound and effect not in left_out and sensor.name not in calibration.unseen:
                    own.setdefault(effect, Term(value, (np.dot(value, value) * np.eye(len(value))).tolist()))
