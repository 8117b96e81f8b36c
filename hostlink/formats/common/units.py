"""Units in brackets after a name, as in `heading (deg)`, and their factors to seconds, metres and radians."""

import math
import re
from typing import Literal, TypeVar

from hostlink.model.estimates import Floats

Quantity = Literal["time", "length", "angle", "speed", "turn rate"]
Numbers = TypeVar("Numbers", float, Floats)

_NAME_AND_UNIT = re.compile(r"(.{1,80}?)\s*[(\[]([^()\[\]]*)[)\]]")
_PER_SECOND = re.compile(r"[ .*\u00b7]?s(\^?-1|\u207b\u00b9)$")
_SPELLINGS: dict[Quantity, dict[str, float]] = {
    "time": {
        "s sec secs second seconds": 1.0,
        "ms msec msecs millis millisecond milliseconds": 1e-3,
        "us \u03bcs usec usecs micros microsecond microseconds": 1e-6,
        "ns nsec nsecs nanos nanosec nanosecond nanoseconds": 1e-9,
        "min minute minutes": 60.0,
        "h hr hour hours": 3600.0,
    },
    "length": {
        "m metre metres meter meters": 1.0,
        "cm centimetre centimetres centimeter centimeters": 0.01,
        "mm millimetre millimetres millimeter millimeters": 0.001,
        "km kilometre kilometres kilometer kilometers": 1000.0,
        "ft foot feet": 0.3048,
        "yd yard yards": 0.9144,
        "in inch inches": 0.0254,
    },
    "angle": {"rad radian radians": 1.0, "mrad": 1e-3, "deg degs \u00b0 \u00ba degree degrees": math.pi / 180},
    "speed": {"mps": 1.0, "kph kmh": 1 / 3.6, "mph": 0.44704, "kn kt knot knots": 1852 / 3600},
    "turn rate": {"dps": math.pi / 180, "mdps": math.pi / 180e3, "rpm": math.tau / 60},
}
_FACTORS = {
    quantity: {unit: factor for spellings, factor in units.items() for unit in spellings.split()}
    for quantity, units in _SPELLINGS.items()
}
# Units that end a name without brackets. Those that are also axes, sides or words (c, f, h, in, min) are not here.
_SYMBOLS = "m cm mm km ft nT uT hPa kPa Pa ppm ppb dB dBm lux mV deg rad"
_LAST_WORDS = {unit.casefold(): unit for unit in _SYMBOLS.split()}
_LAST_WORDS |= dict.fromkeys(("metres", "meters"), "m") | {"feet": "ft", "fathoms": "fathoms", "pct": "%"}
_LAST_WORDS |= dict.fromkeys(("degc", "celsius"), "\u00b0C") | dict.fromkeys(("degf", "fahrenheit"), "\u00b0F")
_RATE_OF: dict[Quantity, Quantity] = {"speed": "length", "turn rate": "angle"}


def split_unit(text: str) -> tuple[str, str | None]:
    """A name, and the unit in the brackets at its end if there is one."""
    match = _NAME_AND_UNIT.fullmatch(text.strip())
    return (match[1], match[2].strip()) if match else (text.strip(), None)


def unit_of(name: str) -> str | None:
    """The unit that a channel's name or a column's title states: `depth (m)`, `Cond[mS/m]`, `depth_in_feet`."""
    bare, unit = split_unit(name)
    if unit is not None:
        return unit if unit.strip("-0123456789 ") else None  # `fft[1]` has an index, and no unit.
    last = re.search(r"[_ .]([^_ .]+)$", bare)
    return _LAST_WORDS.get(last[1].casefold()) if last else None


def unit_factor(unit: str, quantity: Quantity) -> float | None:
    """What to multiply by for SI units, or None if this is no unit of that quantity."""
    unit = _PER_SECOND.sub("/s", unit.casefold()).replace(" ", "")
    if unit in _FACTORS[quantity] or quantity not in _RATE_OF:
        return _FACTORS[quantity].get(unit)
    above, _, below = unit.partition("/")
    amount, duration = _FACTORS[_RATE_OF[quantity]].get(above), _FACTORS["time"].get(below)
    return amount / duration if amount and duration else None


def is_unit(text: str) -> bool:
    return any(unit_factor(text, quantity) for quantity in _FACTORS)


def scaled(value: Numbers, factor: float) -> Numbers:
    """The product, but 30 cm gives the very float that 0.3 does: a hundredth has no exact float, and 100 has."""
    divisor = round(1 / factor)
    return value / divisor if divisor > 1 and math.isclose(divisor * factor, 1.0, rel_tol=1e-12) else value * factor
