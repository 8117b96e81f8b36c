"""What the calibrations read: run folders or recordings, and where the robot was along them."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibration.fits.ceiling.homography import to_floor
from hostlink.formats.common.settings import to_tables
from hostlink.formats.runs.columns import RunColumns
from hostlink.formats.runs.reader import Run, find_config, open_run
from hostlink.formats.tables import Columns
from hostlink.formats.tables.reader import load
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.model.events import Event, Fix, Frame, Session
from hostlink.recording.reader import Recording, is_recording
from onboard.config import load_config
from onboard.vision.decode import BadFrame

log = logging.getLogger(__name__)

ReferenceKind = Literal["truth", "fixes", "track", "estimate"]
_FILE_COLUMNS = {"truth": ("x", "y"), "track": ("u", "v")}
LEAST_EXTENT_M = 0.1
_MESSAGES = 3  # of one kind; the rest are only counted


class Reference(NamedTuple):
    """Where the robot was, by something other than its wheels. `sigmas` is 0 where none was stated."""

    source: str
    times_s: Floats
    points: Floats  # (K, 2): metres, or pixels if `in_pixels`
    sigmas: Floats
    in_pixels: bool = False

    def at(self, times_s: Floats) -> Floats:
        """Positions (K, 2), with NaN outside the reference and in its gaps."""
        points = np.column_stack([np.interp(times_s, self.times_s, column) for column in self.points.T])
        usual_s = float(np.median(np.diff(self.times_s))) if len(self.times_s) > 1 else 0.0
        after = np.searchsorted(self.times_s, times_s).clip(0, len(self.times_s) - 1)
        away_s = np.minimum(*(np.abs(self.times_s[index] - times_s) for index in (after, (after - 1).clip(0))))
        points[away_s > max(usual_s, 0.1)] = np.nan
        return points


class Recorded:
    """One drive, with the `--config` files laid over its own settings."""

    def __init__(self, path: Path, configs: Sequence[Path], columns: Sequence[tuple[str, str]] = ()) -> None:
        self.path, self.name = path, path.resolve().name
        self._columns = columns
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._named: set[str] = set()  # so that a second pass does not repeat a message
        self._source: Recording | Run
        if is_recording(path):
            self._source = Recording(path)
            tables: dict[str, Any] = {}
            for event in self._source.events():
                tables = event.config if isinstance(event, Session) else tables  # the robot's settings as they are now
            self.config = load_config(configs, tables, str(path))
        else:
            self.config = load_config([*filter(None, [find_config(path)]), *configs])
            self._source = open_run(path, to_tables(self.config), columns)
            self.warnings = self._source.warnings

    def events(self, frames: bool = True) -> Iterator[Event]:
        self.skipped.clear()
        if isinstance(self._source, Run):
            return self._source.events(frames=frames, prefer_ticks=self.config.wheels is not None)
        self._source.counts.clear()
        return (event for event in self._source.events() if frames or not isinstance(event, Frame))

    def frames(self) -> Iterator[Frame]:
        return (event for event in self.events() if isinstance(event, Frame))

    @contextmanager
    def skipping_if_bad(self, frame: Frame) -> Iterator[None]:
        """A BadFrame ends the block, and is counted."""
        try:
            yield
        except BadFrame as cause:
            self.skipped["bad frames"] += 1
            if len(self._named) < _MESSAGES and frame.origin not in self._named:
                self._named.add(frame.origin)
                log.warning("%s: %s; skipped", frame.origin, cause)

    def placed(self, reference: Reference, times_s: Floats, what: str) -> Floats:
        """The positions at these times. Those that the reference does not cover are NaN, and counted."""
        points_m = reference.at(times_s)
        self.skipped += Counter({f"{what} with no position in {reference.source}": int(np.isnan(points_m[:, 0]).sum())})
        return points_m

    def dropped(self) -> Counter[str]:
        """What the last pass over the events left out, and why."""
        return self._source.counts + self.skipped

    def reference(self, kinds: Sequence[ReferenceKind]) -> Reference | None:
        """The first of these kinds that the drive has. A pixel track comes in metres if there is a [ceiling]."""
        for kind in kinds:
            read = self._fixes if kind == "fixes" else self._estimate if kind == "estimate" else None
            if found := read() if read else self.table(kind):
                if found.in_pixels and (ceiling := self.config.ceiling):
                    points = to_floor(np.array(ceiling.homography), found.points)
                    return found._replace(source="track.csv through [ceiling]", points=points, in_pixels=False)
                return found
        return None

    def positions(self, against: ReferenceKind | None) -> Reference:
        """The best positions in metres that there are: the truth, the ceiling camera's, or the robot's own."""
        kinds: list[ReferenceKind] = ["truth", "track", "estimate"] if self.config.ceiling else ["truth", "estimate"]
        found = self.reference([against] if against else kinds)
        if found is None:
            raise InputError(f"{self.path}: no {f'{against}.csv' if against else 'samples or frames'} to fit to")
        if found.in_pixels:
            raise InputError(f"{self.path}: track.csv is in pixels; give a --config from `fieldslap calibrate ceiling`")
        return found

    def table(self, kind: str) -> Reference | None:
        """truth.csv or track.csv as it stands."""
        names = _FILE_COLUMNS[kind]
        if isinstance(self._source, Run):
            columns = self._source.truth() if kind == "truth" else self._source.track()
        else:
            path = self.path / f"{kind}.csv"
            columns = self._beside(path) if path.is_file() else None
        if columns is None:
            return None
        times_s, first = np.unique(columns["t"], return_index=True)
        points = np.column_stack([columns[name][first] for name in names])
        return Reference(f"{kind}.csv", times_s, points, np.zeros(len(first)), kind == "track")

    def _beside(self, path: Path) -> Columns:
        """A table in a recording's folder, whose clock is not the board's, so `[labels]` has no part in it."""
        with RunColumns({}, self._columns).open(path, None) as table:
            return load(table)

    def _fixes(self) -> Reference | None:
        events = self.events(frames=False)
        return _from_rows("fixes", [(e.time_s, e.x_m, e.y_m, e.sigma_m) for e in events if isinstance(e, Fix)])

    def _estimate(self) -> Reference | None:
        from calibration.fits.own_track import own_track  # brings in numba, which no other calibration needs

        if isinstance(self._source, Run):
            self._source.check_complete()
        return _from_rows("the estimated track", own_track(self.config, self.events()))


def _from_rows(source: str, rows: ArrayLike) -> Reference | None:
    """Rows of t, x, y and sigma."""
    if not len(table := np.asarray(rows)):
        return None
    times_s, first = np.unique(table[:, 0], return_index=True)
    return Reference(source, times_s, table[first, 1:3], table[first, 3])


def travelled_m(points_m: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(points_m, axis=0).T))])


def spread_along(points_m: Floats, most: int) -> NDArray[np.intp]:
    """At most so many of a path's points, evenly spread by distance, so that a parked robot counts once."""
    along_m = travelled_m(points_m)
    return np.unique(along_m * ((most - 0.5) / (along_m[-1] or 1.0)) // 1, return_index=True)[1]


def check_moved(drives: Sequence[Recorded], points_m: Floats) -> None:
    if np.ptp(points_m, axis=0).max() < LEAST_EXTENT_M:
        raise InputError(f"{names(drives)}: the robot never moved from its place; drive it over the floor in lanes")


def names(drives: Sequence[Recorded]) -> str:
    """The drives, at the head of a message about all of them."""
    return ", ".join(str(drive.path) for drive in drives)
