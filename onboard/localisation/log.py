"""What the estimator tells a listener as it goes. With the factors, it is all that `refine` needs of a drive."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from hostlink.model.estimates import Floats
from hostlink.model.events import ResetMap, Start
from onboard.frontend.outliers import Retraction
from onboard.frontend.sampler import FieldSample
from onboard.localisation.calibration.model import Calibration, Visit
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.factors import Factor
from onboard.localisation.state.frame_move import FrameMove
from onboard.localisation.state.motion import Leg


class Mode(Enum):
    TRACKING = auto()
    CHECKING = auto()  # tracking goes on, while a search tests whether the robot was moved
    LOST = auto()  # nothing is mapped until the search ends


class Drove(NamedTuple):
    leg: Leg
    pose: Floats  # afterwards
    variances: tuple[float, float]  # in m² and rad², of motion that no odometry describes


class Started(NamedTuple):
    start: Start
    pose: Floats


class Sampled(NamedTuple):
    sample: FieldSample
    heading_rad: float  # by which its offset was turned
    number: int  # that it has if it is stored


class Slip(NamedTuple):
    """Within the last while, the robot turned by about this much without the odometry's knowledge."""

    duration_s: float
    variance_rad2: float


class Withdrawn(NamedTuple):
    """All the factors of this class so far were wrong, as with a gyro in another unit."""

    kind: type[Factor]


class ViewTaken(NamedTuple):
    """A keyframe was stored just now."""

    number: int
    turns_rad: Floats  # from the robot's heading to the frame's, for each delay that the camera may have


class Remounted(NamedTuple):
    """What was stated of the sensors is about to change, from this calibration and this arm."""

    calibration: Calibration
    arm_m: complex


class FixChecked(NamedTuple):
    agreed: bool


class Jumped(NamedTuple):
    """Fixes or a search have moved the pose further than odometry errors explain, so the robot was moved."""

    distance_m: float


class PickedUp(NamedTuple):
    """The robot may have been moved just now. `searched` is false if nothing will look for it."""

    searched: bool


Entry = (
    Drove
    | Started
    | MotionSettings
    | Factor
    | Withdrawn
    | Slip
    | ViewTaken
    | Sampled
    | Retraction
    | Visit
    | Remounted
    | ResetMap
    | FrameMove
    | FixChecked
    | Mode
    | PickedUp
    | Jumped
)


class Log:
    """It keeps nothing itself, so the robot's memory stays fixed."""

    def __init__(self) -> None:
        self.listener: Callable[[Entry], None] | None = None

    def __call__(self, entry: Entry) -> None:
        if self.listener:
            self.listener(entry)
