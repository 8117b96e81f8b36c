"""Whether PWM commands fit the scale that `[motors]` gives them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from hostlink.formats.board.line_settings import MotorSizes

ADD_MOTORS = (
    "Add [motors] with track, top_speed, and full_pwm unless full power is 255."
    " A guess will do: `fieldslap calibrate wheels` corrects it"
)

_CRAWL_M_S = 0.01  # no robot's fastest command is slower


class PwmMismatch(NamedTuple):
    problem: str
    fix: str
    fatal: bool  # the pose would hardly move


def peak_pwm(rows: Iterable[Mapping[str, float]]) -> float:
    return max((abs(row[side]) for row in rows for side in ("pwm_left", "pwm_right")), default=0.0)


def pwm_mismatch(peak: float, motors: MotorSizes) -> PwmMismatch | None:
    """`peak` is the largest command, whatever its sign."""
    fix = "Set [motors] full_pwm to the command that gives top_speed"
    if peak > 1.05 * motors.full_pwm:
        return PwmMismatch(f"the PWM commands pass [motors] full_pwm, {motors.full_pwm:g}", fix, False)
    if 0 < peak <= 1 < motors.full_pwm / 10 and peak / motors.full_pwm * motors.top_speed < _CRAWL_M_S:
        problem = f"the PWM commands are never over 1, and [motors] full_pwm is {motors.full_pwm:g}"
        return PwmMismatch(f"{problem}, so the pose would hardly move", f"{fix}, such as 1", True)
    if 0 < peak <= motors.deadband:
        problem = f"the PWM commands never pass [motors] deadband, {motors.deadband:g}, so the pose does not move"
        return PwmMismatch(problem, "If the robot has driven, lower deadband", False)
    return None
