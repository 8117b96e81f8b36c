"""What the drive tells of the camera: which way its image turns, how late it is, and where ahead lies in it."""

import cmath
import math
from collections import deque
from collections.abc import Mapping
from statistics import median

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.localisation import tuning

_SIGNS = np.array([1.0, -1.0])


class CameraMount:
    def __init__(self) -> None:
        self.sign = 0.0  # the robot's turn over the image's; 0 until that is known
        self._squares_rad2 = np.zeros((2, len(tuning.DELAYS_S)))  # between the two, for each sign and delay
        self._ahead, self._steps = 0j, 0.0  # a sum of directions in the image, and their number
        self._parallaxes_rad_m: deque[float] = deque(maxlen=tuning.PARALLAX_KEYFRAMES)
        self.delay_weights = self._weigh_delays()

    def _weigh_delays(self) -> Floats:
        """Frames are not evenly late, so this is never narrower than what the best delay leaves unexplained."""
        logs = -0.5 * (tuning.DELAYS_S / tuning.DELAY_SIGMA_S) ** 2
        if self.sign:
            squares = self._squares_rad2[int(self.sign < 0)]
            logs = logs - tuning.DELAY_SHARPNESS * squares / (squares.min() + tuning.LEAST_TURN_SQUARES_RAD2)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    @property
    def delay_s(self) -> float:
        return float(self.delay_weights @ tuning.DELAYS_S)

    @property
    def ahead(self) -> tuple[float, float] | None:
        """The angle round the ring along which driving moves the view, and its deviation."""
        if self._steps < 3 or abs(self._ahead) < tuning.AHEAD_AGREEMENT * self._steps:
            return None
        return cmath.phase(self._ahead), tuning.AHEAD_SIGMAS_RAD[0] + tuning.AHEAD_SIGMAS_RAD[1] / math.sqrt(
            self._steps
        )

    @property
    def parallax_rad_m(self) -> float:
        """How fast driving has changed the view of late; 0 until that is known."""
        return median(self._parallaxes_rad_m) if len(self._parallaxes_rad_m) >= 3 else 0.0

    def heading_offset(self, turns_rad: Floats) -> tuple[float, float]:
        """The mean and variance of a frame's heading less the robot's, given that turn for each delay."""
        weights = self.delay_weights
        mean_rad = float(weights @ turns_rad)
        return mean_rad, float(weights @ (turns_rad - mean_rad) ** 2)

    def learn_turn(self, image_rad: float, wheels_rad: Floats) -> None:
        """Compare one turn with the wheels', which is given for each delay."""
        self._squares_rad2 *= 1 - 1 / tuning.MOUNT_KEYFRAMES
        self._squares_rad2 += np.minimum((_SIGNS[:, None] * image_rad - wheels_rad) ** 2, tuning.KEYFRAME_TURN_RAD**2)
        least = self._squares_rad2.min(axis=1)
        if least.max() > tuning.SIGN_RATIO * least.min() + tuning.SIGN_SQUARES_RAD2:
            self.sign = float(_SIGNS[least.argmin()])
        self.delay_weights = self._weigh_delays()

    def learn_drive(self, parallax_rad: float, direction_rad: float, distance_m: float) -> None:
        """From two views between which the robot drove along its own axis."""
        kept = 1 - 1 / tuning.MOUNT_KEYFRAMES
        self._ahead = kept * self._ahead + cmath.rect(math.copysign(1.0, distance_m), direction_rad)
        self._steps = kept * self._steps + 1
        self._parallaxes_rad_m.append(parallax_rad / abs(distance_m))

    def arrays(self) -> dict[str, NDArray]:
        numbers = [self.sign, self._ahead.real, self._ahead.imag, self._steps, *self._parallaxes_rad_m]
        return {"squares_rad2": self._squares_rad2.copy(), "numbers": np.array(numbers)}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.sign, across, up, self._steps, *parallaxes = arrays["numbers"].tolist()
        self._ahead, self._squares_rad2[:] = complex(across, up), arrays["squares_rad2"]
        self._parallaxes_rad_m = deque(parallaxes, maxlen=tuning.PARALLAX_KEYFRAMES)
        self.delay_weights = self._weigh_delays()
