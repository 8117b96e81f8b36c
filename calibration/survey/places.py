"""A survey's positions in metres, from degrees or from a grid, and the signs that they are not what they seem."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calibration.survey.columns import DEGREES, METRES, Recogniser
from calibration.survey.readings import NO_DATA_CODES
from hostlink.formats.common.units import unit_factor
from hostlink.formats.gps.earth import MAX_DISTANCE_M, Place, TangentPlane
from hostlink.formats.tables import Columns
from hostlink.formats.tables.roles import DEGREES_AND_MINUTES
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.maths.se2 import align, as_points

Flags = NDArray[np.bool_]

_NEAR_ZERO_DEG = 0.5  # a survey that is really at longitude or latitude 0 has other rows this near to it
_NO_FIX_CODES = {"lon": 181.0, "lat": 91.0}  # of AIS and of some receivers
_STRAY_SPANS = 20.0
_LONGEST_GAP_S = 5.0
_SLOWEST_FIXES_S = 2.5
_ENOUGH_ROWS = 50_000  # to judge a survey's shape by
_ANTARCTIC_DEG = -63.0


def pairs_of(columns: Columns, roles: tuple[str, ...]) -> Floats:
    """A copy as rows, with each column contiguous, which makes sums and tests along it several times quicker."""
    return np.array([columns[role] for role in roles]).T


def tidy_degrees(columns: Columns, found: Recogniser) -> None:
    """Convert the columns to signed decimal degrees, with NaN where the receiver had no fix."""
    for role in DEGREES:
        values = columns[role]
        codes = np.isin(values, [*(code for code in NO_DATA_CODES if abs(code) > 360), _NO_FIX_CODES[role]])
        if not np.any(np.abs(values[~codes] - _NO_FIX_CODES[role]) < 1):  # longitudes may run on past 180
            values[codes] = np.nan
    units = {role: (found.known[role].unit or "").casefold() for role in DEGREES}
    packed = DEGREES_AND_MINUTES in units.values() or (found.lettered and _are_degrees_and_minutes(columns))
    for role in DEGREES:
        values, unit = columns[role], units[role]
        if packed:
            whole, minutes = np.divmod(np.abs(values), 100)
            values[:] = np.copysign(whole + minutes / 60, values)
        if (sides := columns.get(f"{role} side")) is not None:
            negative = np.array([side.casefold() in ("w", "west", "s", "south") for side in sides], bool)
            values[negative] = -np.abs(values[negative])
        elif unit == "west or south":
            values[:] = -np.abs(values)
    if not (zeros := pairs_of(columns, DEGREES) == 0).any():
        return
    others = pairs_of(columns, DEGREES)[~zeros.any(axis=1)]
    near = np.any(np.abs(others) < _NEAR_ZERO_DEG, axis=0) if np.isfinite(others).any() else np.ones(2, bool)
    lost = (zeros & ~near).any(axis=1) | (zeros.all(axis=1) & ~(near.all() and np.isfinite(others).any()))
    for role in DEGREES:
        columns[role][lost] = np.nan


def _are_degrees_and_minutes(columns: Columns) -> bool:
    """Whether most rows are too large for degrees, and are as a receiver writes them: 4812.06 for 48 and 12.06."""
    sizes = np.abs(pairs_of(columns, DEGREES))
    sizes = sizes[(sizes > 0).all(axis=1)]
    return 2 * np.sum(np.any(sizes > (180, 90), axis=1) & np.all(sizes % 100 <= 60, axis=1)) > len(sizes)


def agree(columns: Columns) -> bool:
    """Whether x and y are the degrees' places on some grid. Constant degrees only locate the site, so they agree."""
    degrees, metres = pairs_of(columns, DEGREES), pairs_of(columns, METRES)
    rows = np.isfinite(degrees + metres).all(axis=1)
    degrees, metres = degrees[rows], metres[rows]
    if len(degrees) < 3 or not np.ptp(degrees, axis=0).any() or np.any(np.abs(degrees) > (360, 90)):
        return bool(np.isfinite(pairs_of(columns, METRES)).any())
    true = as_points(np.nan_to_num(TangentPlane.around(degrees).to_metres(degrees), posinf=0.0))
    misfits = [np.std(align(as_points(pairs), true, scaled=True) - true) for pairs in (metres, metres[:, ::-1])]
    return bool(min(misfits) < 0.3 * np.std(true))


def degrees_vary(columns: Columns) -> bool:
    degrees = pairs_of(columns, DEGREES)
    return len(np.unique(degrees[np.isfinite(degrees).all(axis=1)][:100_000], axis=0)) > 1


def fill_between_fixes(positions: Floats, times_s: Floats) -> Flags:
    """Give rows with no position one between the fixes around them, where those are close in time. Returns which."""
    if not np.isnan(positions).any():
        return np.zeros(len(times_s), bool)
    fixes = np.flatnonzero(np.isfinite(positions).all(axis=1) & np.isfinite(times_s))
    fixes = fixes[np.argsort(times_s[fixes], kind="stable")]
    if len(fixes) < 2:
        return np.zeros(len(times_s), bool)
    fix_times_s = times_s[fixes]
    after = np.searchsorted(fix_times_s, times_s).clip(1, len(fixes) - 1)
    gaps_s = fix_times_s[after] - fix_times_s[after - 1]
    usual_s = float(np.median(np.diff(fix_times_s)))
    rows = np.isnan(positions).any(axis=1) & (times_s >= fix_times_s[0]) & (times_s <= fix_times_s[-1])
    rows &= (gaps_s <= max(_LONGEST_GAP_S, 2.5 * usual_s)) & (np.abs(np.diff(positions[fixes, 0]))[after - 1] < 180)
    for axis in range(2):
        positions[rows, axis] = np.interp(times_s[rows], fix_times_s, positions[fixes, axis])
    return rows


def held_fixes(positions: Floats, times_s: Floats) -> Flags:
    """The rows that only repeat the last fix, in the log of a moving sensor that is read more often than its GPS."""
    repeats = np.append(False, np.all(positions[1:] == positions[:-1], axis=1))
    if repeats.mean() < 0.25 or len(fixes := np.flatnonzero(~repeats)) < 10:
        return np.zeros(len(times_s), bool)
    steps, gaps_s = np.diff(positions[fixes], axis=0), np.diff(times_s[fixes])
    usual_s = np.median(np.nan_to_num(gaps_s, nan=np.inf))
    is_track = np.mean(np.sum(steps[1:] * steps[:-1], axis=1) > 0) > 0.7 and 0 < usual_s <= _SLOWEST_FIXES_S
    # Over a longer gap the sensor really stood still.
    is_brief = np.append((gaps_s > 0) & (gaps_s <= 2.5 * usual_s), False)
    return repeats & is_brief[np.cumsum(~repeats) - 1] & is_track


def check_degrees(columns: Columns, found: Recogniser) -> None:
    for role, limit in zip(DEGREES, (360, 90), strict=True):
        if np.any(beyond := np.abs(columns[role]) > limit):
            row, title = int(np.argmax(beyond)), found.table.titles[found.known[role].index]
            size = abs(columns[role][row])
            if size <= 180:
                advice = "are longitude and latitude swapped? --column lon=NAME --column lat=NAME says which is which"
            elif size < 18000:
                advice = f"for degrees and minutes, as in 4812.067, give --column '{role}={title} (ddmm)'"
            else:
                advice = (
                    f"give --column '{role}={title} (e7)' for 1e-7 degrees, or --column x=NAME --column y=NAME --crs"
                )
            raise columns.error(row, f"column {title}: {columns[role][row]:.10g} is not in decimal degrees; {advice}")


def degrees_to_metres(columns: Columns, degrees: Floats, place: Place | None) -> tuple[Floats, Place]:
    """Project the degrees. With no `place`, a tangent plane in their middle is used."""
    chosen = place or TangentPlane.around(degrees)
    metres = chosen.to_metres(degrees)
    if isinstance(chosen, TangentPlane) and not np.all(np.hypot(*metres.T) <= MAX_DISTANCE_M):
        usual = place or TangentPlane(*np.median(degrees, axis=0))
        row = int(np.argmax(np.hypot(*usual.to_metres(degrees).T)))
        raise columns.error(
            row,
            f"longitude {degrees[row, 0]:g}, latitude {degrees[row, 1]:g} is more than {MAX_DISTANCE_M / 1000:g} km"
            f" from the origin ({chosen.longitude_deg:g}, {chosen.latitude_deg:g}), too far to map on a plane;"
            " --crs EPSG:N projects a wider survey",
        )
    if not np.isfinite(metres).all():
        raise columns.error(int(np.argmin(np.isfinite(metres).all(axis=1))), f"it cannot be put in {chosen.crs.name}")
    return metres, chosen


def grid_unit_m(found: Recogniser, place: Place | None) -> float:
    """The factor from x and y as they were read to metres. With no unit of their own, they are in the grid's."""
    factors = [unit_factor(found.table.known[role].unit or "", "length") for role in METRES]
    if place is None or factors[0] is None or factors[1] is None:
        return place.unit_m if place else 1.0
    in_its_feet = abs(factors[0] / place.unit_m - 1) < 1e-4  # A survey foot is 2 parts in a million longer.
    return place.unit_m / factors[0] if in_its_feet else 1.0


def strays(positions: Floats, in_degrees: bool) -> Flags:
    """The few positions far from all the others, such as a receiver's last fix of another day."""
    offsets = positions - positions[np.argpartition(positions[:, 0], len(positions) // 2)[len(positions) // 2]]
    if in_degrees:
        offsets[:, 0] = ((offsets[:, 0] + 180) % 360 - 180) * np.cos(np.radians(np.median(positions[:, 1])))
    distances = np.hypot(*(offsets - np.median(offsets, axis=0)).T)
    distinct = np.unique(distances)  # so that a long stop does not make strays of the survey itself
    bulk = distinct[min(int(0.98 * len(distinct)), len(distinct) - 3)] if len(distinct) >= 20 else np.inf
    return distances > _STRAY_SPANS * bulk


def metre_warnings(columns: Columns, found: Recogniser, sd_m: Floats, assumed: bool) -> Iterator[str]:
    """A survey that is small beside its distance from zero, and within the range of degrees, is probably in degrees."""
    positions = pairs_of(columns, METRES)
    span, offset = np.ptp(positions, axis=0).max(), np.abs(positions).max(axis=0)
    if any(found.known[role].unit or role in found.given for role in METRES):
        return
    if not (span > 0 and offset.max() <= 180 and offset.min() <= 90 and offset.max() > 2 * span):
        return
    x, y = (found.title(role) for role in METRES)
    advice = (
        f"{x} and {y} look like degrees, so say which is which: --column lon={x} --column lat={y}, or --column lon={y}"
        f" --column lat={x}; if they are metres, --column x={x}"
    )
    to_a_millimetre = np.allclose(positions, positions.round(3), rtol=0, atol=1e-9)
    sigma_m = np.median(sd_m[sd_m > 0]) if sd_m.any() else 0.0
    if offset.max() > 50 * span and sigma_m > 2 * span:
        raise InputError(f"{columns.path}: all positions lie within {span:.3g} m, less than their sigma: {advice}")
    if (offset.max() > 50 * span and assumed) or (
        not to_a_millimetre and offset.max() > 5 * span and (assumed or sigma_m > span / 10)
    ):
        raise InputError(f"{columns.path}: {advice}")
    if (
        offset.max() > 50 * span
        or (not to_a_millimetre and offset.max() > 5 * span)
        or (assumed and not to_a_millimetre)
    ):
        yield advice


def degree_warnings(degrees: Floats, found: Recogniser) -> Iterator[str]:
    longitude, latitude = np.median(degrees, axis=0)
    if latitude < _ANTARCTIC_DEG and abs(longitude) <= 80:
        lon, lat = (found.title(role) for role in DEGREES)
        yield (
            f"longitude {longitude:.4f}, latitude {latitude:.4f} is in Antarctica; if the two columns are swapped, say"
            f" which is which: --column lon={lat} --column lat={lon}"
        )


def check_moved(positions_m: Floats, sd_m: Floats, sigma_assumed: bool) -> list[str]:
    """Return warnings. A sensor that stood still has its rows put at one place, as its GPS noise is no pattern."""
    some = np.random.default_rng(0).integers(len(sd_m), size=_ENOUGH_ROWS) if len(sd_m) > _ENOUGH_ROWS else slice(None)
    if not _never_moved(positions_m[some], sd_m[some]):
        return list(_shape_warnings(positions_m[some], sd_m[some]))
    if sigma_assumed and np.ptp(positions_m, axis=0).any():
        return [
            "the positions scatter no more than a satellite fix does; if the sensor never moved, any pattern is"
            " false, and if it did, give --position-sigma"
        ]
    positions_m[:], sd_m[:] = np.median(positions_m, axis=0), 0.0
    return [
        "the sensor never moved by more than its position's error, so the readings are of one place and the map has"
        " no pattern"
    ]


def _never_moved(positions_m: Floats, sd_m: Floats) -> bool:
    """Whether the positions scatter no more than their own errors would make one place's."""
    if len(positions_m) < 3 or not np.ptp(positions_m, axis=0).any():
        return len(positions_m) >= 3
    spread_m = np.sqrt(np.linalg.eigvalsh(np.cov(positions_m.T))[-1])
    return bool(len(positions_m) >= 20 and spread_m <= 1.3 * np.median(sd_m))


def _shape_warnings(positions_m: Floats, sd_m: Floats) -> Iterator[str]:
    if len(positions_m) >= 10:
        across_m, along_m = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(positions_m.T)), 0.0))
        if along_m > 0 and (across_m < along_m / 20 or (across_m < along_m / 5 and across_m < 1.5 * np.median(sd_m))):
            yield "the readings lie along one thin line, so they say little about the field to either side of it"


def grid_warnings(path: Path, positions_m: Floats, place: Place | None, wants_place: bool) -> Iterator[str]:
    middle_m = np.median(positions_m, axis=0)
    if place is None and wants_place and np.abs(middle_m).max() > 1e5:
        yield "x and y look like a projected grid; --crs EPSG:N puts the map on the Earth"
    if place and (area := place.crs.area_of_use):
        longitude, latitude = place.to_degrees(middle_m[None])[0]
        if not np.isfinite(longitude):
            raise InputError(f"{path}: x = {middle_m[0]:.9g}, y = {middle_m[1]:.9g} is no place in {place.crs.name}")
        eastward, width = (longitude - area.west + 3) % 360, (area.east - area.west) % 360 or 360
        if eastward > width + 6 or not area.south - 3 <= latitude <= area.north + 3:
            yield (
                f"the readings are at longitude {longitude:.3f}, latitude {latitude:.3f}, outside the area of"
                f" {place.crs.name}; check --crs, and that x is the easting"
            )
