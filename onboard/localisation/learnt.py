"""What the drive has taught of the robot itself, as plain tables for a summary."""

from collections.abc import Iterable
from typing import Any

from hostlink.formats.common.settings import to_tables
from onboard.localisation.localiser import Localiser
from onboard.localisation.sensors import compass, gyro
from onboard.localisation.settings import NOISE_KEYS, MotionSettings
from onboard.localisation.tracker import Tracker
from onboard.maths.se2 import wrap


def motion_table(motion: MotionSettings, noise_scale: float = 1.0) -> dict[str, Any]:
    """A `[motion]` table that leaves nothing to be learnt. `noise_scale` multiplies the keys that were learnt."""
    table, defaults = to_tables(motion), to_tables(MotionSettings())
    table |= {key: float(f"{table[key] * noise_scale:.2g}") for key in motion.learnt_keys} | {"learn": False}
    return {key: value for key, value in table.items() if key in NOISE_KEYS or value != defaults[key]}


def learnt_tables(localiser: Tracker, vectors: Iterable[str]) -> dict[str, Any]:
    """`motion` if anything has told of unmeasured wheels, and `sensors` for those that were used."""
    bank, pose, sensors = localiser.bank, localiser.pose, dict[str, Any]()
    if pose.has(gyro.BIAS):
        sensors["gyro_bias"] = float(pose.value(gyro.BIAS)[0])
    if pose.has(compass.OFFSET):
        sensors["compass_offset"] = wrap(-pose.value(compass.OFFSET)[0])
    if isinstance(localiser, Localiser):
        for name, iron in zip(vectors, localiser.vectors.hard_irons.tolist(), strict=True):
            sensors.setdefault("hard_iron", {})[name] = [iron.real, iron.imag]
        if (mount := localiser.camera.mount).sign:
            sensors |= {"image_sign": int(mount.sign), "camera_delay": mount.delay_s}
    tables = {"motion": motion_table(bank.learnt_motion()) if bank.weighed else None, "sensors": sensors}
    return {name: table for name, table in tables.items() if table}
