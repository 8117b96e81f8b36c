"""What a saved map says of the robot that made it. The next is often the same one, so that is its first guess."""

import math

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.settings import Finite, NonNegative
from onboard.localisation.calibration.model import Calibration, Term
from onboard.localisation.calibration.terms import Effect
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.blocks import Block, Estimates

_CLEAR_SIGMAS = 3.0


class RobotGuess(msgspec.Struct):
    odometry_weights: list[NonNegative] = []  # of the hypotheses of its noise
    arm_m: tuple[Finite, Finite] = (0.0, 0.0)
    terms: dict[str, dict[Effect, list[Finite]]] = {}  # that stay with each sensor
    # No guess, but a fact of the map: how far from each sample's pose the sensors that sit apart read it.
    sample_arms_m: dict[str, tuple[Finite, Finite]] = {}

    @classmethod
    def of(cls, bank_weights: list[float], blocks: Estimates, arm: Block, calibration: Calibration) -> "RobotGuess":
        (forward_m, left_m), sigmas_m = blocks[arm.name][0].tolist(), blocks[arm.name][1]
        is_clear = math.hypot(forward_m, left_m) > _CLEAR_SIGMAS * math.hypot(*sigmas_m)
        terms = {
            name: {effect: term.value for effect, term in own.items() if not term.stated}
            for name, own in calibration.terms.items()
        }
        arms_m = {name: (m.real, m.imag) for name, m in (calibration.saved_arms_m | calibration.arms_m()).items()}
        return cls(bank_weights, (forward_m, left_m) if is_clear else (0.0, 0.0), terms, arms_m)

    @classmethod
    def from_array(cls, array: NDArray) -> "RobotGuess":
        """ValueError if it is damaged."""
        try:
            return msgspec.msgpack.decode(array.tobytes(), type=cls)
        except msgspec.DecodeError as error:
            raise ValueError(f"what it says of its robot is wrong: {error}") from error

    def array(self) -> NDArray[np.uint8]:
        return np.frombuffer(msgspec.msgpack.encode(self), np.uint8)

    def apply(self, bank: FilterBank, arm: Block, calibration: Calibration) -> None:
        """Only where this robot has learnt nothing yet."""
        calibration.saved_arms_m = {name: complex(*arm_m) for name, arm_m in self.sample_arms_m.items()}
        bank.guess_weights(self.odometry_weights)
        for pose in bank.filters:
            if all(arm.sigmas) and not pose.value(arm).any():
                pose.mean[pose.states(arm)] = self.arm_m
        for sensor in calibration.sensors():
            own, parts = calibration.terms_of(sensor, None), len(sensor.channels)
            sizes = {Effect.POSITION: 2, Effect.LAG: 1, Effect.LOAD: parts}
            sizes[Effect.TURNING if parts == 1 else Effect.SOFT_IRON] = 2
            for effect, value in self.terms.get(sensor.name, {}).items():
                if sensor.name not in calibration.unseen_lags_s and len(value) == sizes.get(effect):
                    own.setdefault(effect, Term(value, (np.dot(value, value) * np.eye(len(value))).tolist()))
