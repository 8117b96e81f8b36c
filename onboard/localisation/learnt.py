"""What the drive has taught of the robot itself, as plain tables for a summary."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hostlink.formats.common.settings import to_tables
from hostlink.model.estimates import Floats
from onboard.localisation.calibration.fit import APART_SIGMA_M
from onboard.localisation.calibration.model import Calibration, Units
from onboard.localisation.calibration.mounts import GPS, Mounts
from onboard.localisation.calibration.terms import Effect, Sensor, drift_over
from onboard.localisation.localiser import Localiser
from onboard.localisation.sensors import compass, gyro
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.settings import NOISE_KEYS, MotionSettings
from onboard.localisation.state.blocks import Estimates
from onboard.localisation.tracker import Tracker
from onboard.maths.se2 import wrap


def motion_table(motion: MotionSettings, noise_scale: float = 1.0) -> dict[str, Any]:
    """A `[motion]` table with what was learnt. `noise_scale` multiplies the keys that were.

    If a current was found, `drift_sigma` is left to be learnt again, since stating it would hold the current steady.
    """
    table, defaults = to_tables(motion), to_tables(MotionSettings())
    table |= {key: float(f"{table[key] * noise_scale:.2g}") for key in motion.learnt_keys} | {"learn": False}
    if "drift_sigma" in motion.learnt_keys and table["drift_sigma"]:
        del table["drift_sigma"]
    return {key: value for key, value in table.items() if key in NOISE_KEYS or value != defaults[key]}


def learnt_tables(localiser: Tracker, vectors: Iterable[str]) -> dict[str, Any]:
    """`motion` if anything has told of unmeasured odometry, and `sensors` for those that were used."""
    bank, blocks = localiser.bank, localiser.pose.estimates()
    if isinstance(localiser, Localiser):
        sensors = sensor_tables(blocks, localiser.mounts, localiser.store.calibration, vectors)
        if (mount := localiser.camera.mount).sign:
            sensors |= {"image_sign": int(mount.sign), "camera_delay": mount.delay_s}
    else:
        sensors = sensor_tables(blocks, localiser.mounts, None, ())
    tables = {"motion": motion_table(bank.learnt_motion()) if bank.weighed else None, "sensors": sensors}
    return {name: table for name, table in tables.items() if table}


def sensor_tables(
    blocks: Estimates, mounts: Mounts, calibration: Calibration | None, vectors: Iterable[str]
) -> dict[str, Any]:
    """For each sensor, each quantity's value and sd. A few values also have plain keys of their own."""
    tables: dict[str, Any] = {}
    if (bias := blocks.get(gyro.BIAS.name)) and bias[1].any():
        tables["gyro_bias"], tables["gyro"] = float(bias[0][0]), {"bias": _entry(*bias)}
    if offset := blocks.get(compass.OFFSET.name):
        tables["compass_offset"] = wrap(-offset[0][0])
        tables["compass"] = {"offset": _entry(tables["compass_offset"], offset[1])}
    if (arm := blocks.get(mounts.gps_arm.block.name)) and any(mounts.gps_arm.block.sigmas):
        tables[GPS] = {"position": _entry(*arm)}
    names = list(vectors)
    for sensor in calibration.sensors() if calibration else ():
        assert calibration is not None
        name, own = sensor.name, dict(_field_entries(sensor, calibration, blocks, mounts))
        if sensor.vector is not None:
            name, iron = names[sensor.vector], blocks[iron_block(sensor.vector).name]
            tables.setdefault("hard_iron", {})[name], own["hard_iron"] = iron[0].tolist(), _entry(*iron)
        if own:
            tables.setdefault(name, own)
    return tables


def describe_sensors(tables: Mapping[str, Any]) -> list[str]:
    """A line for each quantity that is clearly not nil."""
    lines = []
    for name, own in tables.items():
        for quantity, entry in own.items() if isinstance(own, Mapping) and name != "hard_iron" else ():
            values, sds = np.atleast_1d(entry["value"]), np.atleast_1d(entry["sd"])
            if (np.abs(values - (quantity == "gain")) > 3 * sds).any():
                numbers = ", ".join(f"{value:.3g} ± {sd:.2g}" for value, sd in zip(values, sds, strict=True))
                lines.append(f"{name}: {quantity.replace('_', ' ')} {numbers}")
    return lines


def _field_entries(
    sensor: Sensor, calibration: Calibration, blocks: Estimates, mounts: Mounts
) -> Iterator[tuple[str, dict[str, Any]]]:
    """The terms of a visit are the last visit's."""
    terms, visit = calibration.terms_of(sensor, None) | calibration.terms_of(sensor, -1), calibration.visits[-1]
    (arm_m, sigmas_m), apart = blocks[mounts.field_arm.block.name], terms.get(Effect.POSITION)
    unseen = calibration.unseen.get(sensor.name, {})
    if not (apart and apart.stated):
        own_m = apart.sigmas if apart else unseen.get(Effect.POSITION, APART_SIGMA_M * (not sigmas_m.any()))
        yield "position", _entry(arm_m + (apart.value if apart else 0.0), np.hypot(sigmas_m, own_m))
    if Effect.LAG not in terms and Effect.LAG in unseen:
        yield "lag", _entry(0.0, unseen[Effect.LAG])
    units = visit.units.get(sensor.name, Units())
    if (gain := terms.get(Effect.GAIN)) or units.scale != 1.0:
        kept, sigma = (1.0 - gain.value[0], gain.sigmas[0]) if gain else (1.0, 0.2)
        yield "gain", _entry(1 / (units.scale * kept), sigma / (units.scale * kept**2))
    if units.shift and Effect.OFFSET not in terms:
        yield "offset", _entry(units.shift, unseen.get(Effect.OFFSET, 0.0))
    for effect, term in terms.items():
        if effect is Effect.DRIFT:
            slopes = np.kron(drift_over(visit.ended_s - visit.began_s), np.eye(len(sensor.channels)))
            yield "drift", _entry(slopes @ term.value, np.sqrt((slopes @ term.covariance @ slopes.T).diagonal()))
        elif effect is Effect.OFFSET:
            yield "offset", _entry(np.add(term.value, units.shift), term.sigmas)
        elif effect not in (Effect.POSITION, Effect.GAIN) and not term.stated:
            yield str(effect), _entry(np.array(term.value), term.sigmas)


def _entry(value: Floats | float, sigma: Floats | float) -> dict[str, Any]:
    return {"value": np.squeeze(value).tolist(), "sd": np.squeeze(sigma).tolist()}
