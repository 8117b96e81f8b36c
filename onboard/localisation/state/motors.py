"""The `[motors]` table, and the speeds that it says PWM commands give."""

import math

from hostlink.formats.common.settings import NonNegative, Positive, Table
from hostlink.model.events import Drive, Pwm


class MotorSettings(Table, frozen=True):
    track: Positive
    top_speed: Positive
    full_pwm: Positive = 255.0
    deadband: NonNegative = 0.0

    def __post_init__(self) -> None:
        if self.deadband >= self.full_pwm:
            raise ValueError(f"deadband must be below full_pwm, which is {self.full_pwm:g}")


def pwm_to_drive(pwm: Pwm, motors: MotorSettings) -> Drive:
    left_m_s, right_m_s = (_wheel_speed_m_s(command, motors) for command in (pwm.left, pwm.right))
    return Drive(pwm.time_s, (left_m_s + right_m_s) / 2, (right_m_s - left_m_s) / motors.track, pwm.heading_rad)


def _wheel_speed_m_s(command: float, motors: MotorSettings) -> float:
    share = (min(abs(command), motors.full_pwm) - motors.deadband) / (motors.full_pwm - motors.deadband)
    return math.copysign(max(share, 0.0) * motors.top_speed, command)
