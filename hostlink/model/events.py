"""What goes into the estimator. Times are seconds on one clock a run; x is forward at heading 0, y is left."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Session:
    """A run begins, with its settings as TOML tables. The map carries over; a `Start` follows if the pose does not."""

    time_s: float
    config: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Start:
    """The robot is put at a pose: a run's `[start]`, or the console's `set pose`.

    `unknown` lists those of "position" and "heading" that nobody stated. Fixes or the map find them; with neither,
    the values here define the frame.
    """

    time_s: float
    x_m: float
    y_m: float
    heading_rad: float
    sigma_m: float = 0.01
    heading_sigma_rad: float = 0.01
    unknown: tuple[str, ...] = ()
    from_fixes: bool = False  # what is unknown was guessed by reading the fixes ahead, and has an honest error bar


@dataclass(frozen=True, slots=True)
class Carried:
    """The robot may have been moved anywhere, as during a reboot. It is lost until it relocalises or gets a fix."""

    time_s: float


@dataclass(frozen=True, slots=True)
class Drive:
    """A motor command, which holds from `time_s` plus the lag until the next. A heading is a measured one."""

    time_s: float
    speed_m_s: float
    turn_rate_rad_s: float = 0.0
    heading_rad: float | None = None
    sideways_m_s: float = 0.0  # to the left, which only some robots can drive
    measured: bool = False  # these are the odometry's mean speeds until the next Drive, and no command


@dataclass(frozen=True, slots=True)
class Pwm:
    """Signed motor commands, which hold as a `Drive` does. `[motors]` says what speeds they give."""

    time_s: float
    left: float
    right: float
    heading_rad: float | None = None


@dataclass(frozen=True, slots=True)
class Ticks:
    """Cumulative encoder counts. `restarted` says that the counters began again, so the jump is not motion."""

    time_s: float
    left: float
    right: float
    heading_rad: float | None = None
    restarted: bool = False


@dataclass(frozen=True, slots=True)
class Gyro:
    """A measured turn rate, anticlockwise. Its bias is learnt."""

    time_s: float
    turn_rate_rad_s: float
    unit_assumed: bool = False  # nothing said that the reading is in rad/s


@dataclass(frozen=True, slots=True)
class Compass:
    """A noisy bearing, clockwise. Its offset from the map's x axis is learnt."""

    time_s: float
    bearing_rad: float


@dataclass(frozen=True, slots=True)
class Sample:
    """Finite field readings by channel; a missing reading is left out. With none, it only asks for a pose."""

    time_s: float
    values: dict[str, float]


@dataclass(frozen=True, slots=True)
class Frame:
    """A mirror image, still encoded, so that a recording holds exactly what the estimator saw."""

    time_s: float
    image: bytes
    origin: str = "camera"  # names the frame in a message


@dataclass(frozen=True, slots=True)
class Fix:
    """A position measured at `time_s`. It may arrive up to 2 s after later events."""

    time_s: float
    x_m: float
    y_m: float
    sigma_m: float


@dataclass(frozen=True, slots=True)
class ResetMap:
    """Forget the map and keep the pose."""

    time_s: float


Event = Session | Start | Carried | Drive | Pwm | Ticks | Gyro | Compass | Sample | Frame | Fix | ResetMap
