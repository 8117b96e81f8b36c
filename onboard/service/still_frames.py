"""Leaving out the frames of a robot that stands, which would push its drives out of the recording.

They are left out before the estimator sees them, so the recording still replays to the same estimates.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from hostlink.model.events import Carried, Drive, Event, Frame, Pwm, ResetMap, Start, Ticks
from onboard.config import Config
from onboard.localisation.state.motors import pwm_to_drive
from onboard.vision.decode import BadFrame, decode_rgb, open_image, shrink_for

STILL_FRAMES = "frames left out while the robot stood still"
SETTLING_S = 2.0  # after the wheels stop, the robot may still roll or rock
LEAST_SPEED_M_S = 0.02  # below these, a reported speed may be noise, so the view decides
LEAST_TURN_RATE_RAD_S = 0.04
LEAST_TICKS = 2  # an encoder that rests on an edge flickers by one
THUMBNAIL_PX = (64, 48)
LEAST_CHANGE_SHARE = 0.05  # of the picture's contrast
LEAST_CHANGE_LEVELS = 1.5  # of 255, which is above a thumbnail's noise
MOVED_BY_HAND_S = 10.0  # for how long a changing view is kept at the full rate while the wheels stand
BUSY_VIEW_EVERY_S = 10.0  # and how often after that, as when people keep walking past

Thumbnail = NDArray[np.float32]


class StillFrames:
    """Is shown every event in order. A frame is kept while the wheels turn, or if the view has changed."""

    def __init__(self, config: Config) -> None:
        self.counts: Counter[str] = Counter()
        self._motors = config.motors
        self._settling_s = SETTLING_S + config.motion.lag
        self._most_spare = self._spare = max(MOVED_BY_HAND_S * config.camera.rate, 1.0)
        self._has_wheels = self._driving = self._creeping = False
        self._ticks: Ticks | None = None
        self._moved_s: float | None = None  # None until the next frame, which then counts as a move
        self._frame_s = -math.inf
        self._kept: Thumbnail | None = None

    def observe(self, event: Event) -> None:
        if isinstance(event, Start | Carried | ResetMap):
            self._moved_s = None
        elif isinstance(event, Drive | Pwm | Ticks):
            event = pwm_to_drive(event, self._motors) if isinstance(event, Pwm) and self._motors else event
            turning = self._wheels_turn(event)
            self._creeping = isinstance(event, Drive) and any((event.speed_m_s, event.turn_rate_rad_s))
            if turning or self._driving:
                self._moved_s = event.time_s
            self._has_wheels, self._driving = True, turning and not isinstance(event, Ticks)

    def keeps(self, frame: Frame) -> bool:
        since_s, self._frame_s = max(frame.time_s - self._frame_s, 0.0), frame.time_s
        self._spare = min(self._spare + since_s / BUSY_VIEW_EVERY_S, self._most_spare)
        if self._moved_s is None:
            self._moved_s = frame.time_s
        if self._driving or frame.time_s - self._moved_s <= self._settling_s:
            self._spare, self._kept = self._most_spare, None
            return True
        if self._spare >= 1 or self._creeping or not self._has_wheels:
            view = _thumbnail(frame.image)
            if view is None or self._kept is None or _differs(view, self._kept):
                self._spare, self._kept = max(self._spare - 1, 0.0), view
                return True
        self.counts[STILL_FRAMES] += 1
        return False

    def _wheels_turn(self, event: Drive | Pwm | Ticks) -> bool:
        if isinstance(event, Drive):
            speed_m_s = math.hypot(event.speed_m_s, event.sideways_m_s)
            return speed_m_s >= LEAST_SPEED_M_S or abs(event.turn_rate_rad_s) >= LEAST_TURN_RATE_RAD_S
        if isinstance(event, Pwm):
            return bool(event.left or event.right)
        before = self._ticks or event
        turned = max(abs(event.left - before.left), abs(event.right - before.right)) >= LEAST_TICKS
        self._ticks = event if turned else before
        return turned


def _thumbnail(image: bytes) -> Thumbnail | None:
    """None for a bad frame, which the estimator then counts."""
    try:
        picture = open_image(image)
        pixels = decode_rgb(picture, shrink_for(picture.width, THUMBNAIL_PX[0]))
    except BadFrame:
        return None
    return np.asarray(Image.fromarray(pixels).convert("L").resize(THUMBNAIL_PX, Image.Resampling.BOX), np.float32)


def _differs(view: Thumbnail, kept: Thumbnail) -> bool:
    """Lamps that flicker, and a camera that sets its own exposure, only scale the picture."""
    change = view * ((kept.mean() + 1) / (view.mean() + 1)) - kept
    return bool(change.std() > max(LEAST_CHANGE_SHARE * kept.std(), LEAST_CHANGE_LEVELS))
