"""The rows of a run folder's tables as events."""

import stat
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.board.lines import RESETS
from hostlink.formats.common.odometry import Pose, PoseSteps, yaw_rad
from hostlink.formats.common.tick_counts import TickTotals
from hostlink.formats.runs.columns import POSE_FORMS, counts_per_row
from hostlink.formats.tables import TableReader
from hostlink.model.errors import InputError
from hostlink.model.events import Compass, Drive, Event, Fix, Frame, Gyro, Pwm, Sample, Ticks

MAX_IMAGE_BYTES = 32 << 20
MISSING_IMAGES_TO_REFUSE = 20  # in a row at the start: the paths are wrong, rather than a frame lost
_FIX_COLUMNS = ("t", "x", "y", "sigma")
_BRIEF_S = 0.5  # in longer than this, the wheels may really have rolled back to zero


def time_backwards(before_s: float, after_s: float) -> str:
    return (
        f"time runs backwards: t is {after_s:.15g} after {before_s:.15g}; the clock was set back or began again, or the"
        " rows are out of order; sort the rows, or split the run there"
    )


def in_order(table: TableReader) -> Iterator[dict[str, Any]]:
    latest_s = -np.inf
    for row in table:
        if row["t"] < latest_s:
            raise table.error(time_backwards(latest_s, row["t"]))
        latest_s = row["t"]
        yield row


def motion_events(table: TableReader, prefer_ticks: bool, counts: Counter[str]) -> Iterator[Event]:
    if {"left", "right"} <= set(table.columns) and (prefer_ticks or "left" in table.required):
        yield from _ticks(table, counts)
    elif holds_poses(table):
        steps = PoseSteps(counts)
        for row in in_order(table):
            yield from steps.to(row["t"], row_pose(row))
        yield from steps.stop()
    elif "pwm_left" in table.required:
        yield from (Pwm(row["t"], row["pwm_left"], row["pwm_right"], row.get("heading")) for row in in_order(table))
    else:
        yield from (Drive(row["t"], row["v"], row.get("omega", 0.0), row.get("heading")) for row in in_order(table))


def _ticks(table: TableReader, counts: Counter[str]) -> Iterator[Event]:
    per_row, totals, last_s = counts_per_row(table), TickTotals(), -np.inf
    for row in in_order(table):
        if "left" not in row or "right" not in row:
            table.skip("bad row", "column left or right is empty")
            continue
        ticks = row["left"], row["right"]
        if zeroed := not per_row and row["t"] - last_s < _BRIEF_S and totals.were_zeroed(ticks):
            counts[RESETS] += 1
        last_s = row["t"]
        yield Ticks(last_s, *(totals.add(ticks) if per_row else totals.take(ticks, zeroed)), row.get("heading"), zeroed)


def holds_poses(table: TableReader) -> bool:
    return set(table.required) - {"t"} in map(set, POSE_FORMS)


def row_pose(row: Mapping[str, float]) -> Pose:
    if "heading" in row:
        return Pose(row["x"], row["y"], row["heading"])
    return Pose(row["x"], row["y"], yaw_rad(row.get("qx", 0.0), row.get("qy", 0.0), row["qz"], row["qw"]))


def turning_events(row: dict[str, Any], table: TableReader) -> Iterator[Event]:
    """Takes a gyro's and a compass's readings out of the row."""
    if "gyro" in table.known and "gyro" in row:
        yield Gyro(row["t"], row.pop("gyro"), unit_assumed=not table.known["gyro"].unit)
    if "compass" in table.known and "compass" in row:
        yield Compass(row["t"], row.pop("compass"))


def sample_events(table: TableReader) -> Iterator[Event]:
    for row in in_order(table):
        turning = list(turning_events(row, table))
        yield from turning
        if len(row) > 1 or not turning:
            yield Sample(row.pop("t"), row)


def fix_events(table: TableReader) -> Iterator[Event]:
    for row in in_order(table):
        if row["sigma"] < 0:
            table.skip("bad row", f"sigma is negative ({row['sigma']:g})")
        else:
            yield Fix(*(row[name] for name in _FIX_COLUMNS))


def frame_events(table: TableReader, folder: Path) -> Iterator[Event]:
    found = missing = 0
    first_fault = None
    for row in in_order(table):
        try:
            image = _read_image(folder, row["image"])
        except (OSError, ValueError) as error:
            if found and not table.line_ended:
                table.skip_cut_line()
                return
            cause = f"{row['image']}: {getattr(error, 'strerror', None) or error}"
            missing, first_fault = missing + 1, first_fault or table.error(cause)
            if not found and missing >= MISSING_IMAGES_TO_REFUSE:
                break
            table.skip("unreadable image", cause, quiet=not found and missing > 1)
            yield Sample(row["t"], {})
        else:
            found += 1
            yield Frame(row["t"], image, f"{table.path}: line {table.line}: {row['image']}")
    if first_fault and not found:
        raise InputError(f"{first_fault}; none of the first {missing} images can be read from {folder}")


def _read_image(folder: Path, name: str) -> bytes:
    """The file that a cell names, even if it was written on Windows or macOS."""
    slashed = name.replace("\\", "/")
    spellings = (name, slashed, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
    path = next(filter(Path.exists, map(folder.joinpath, spellings)), None) or folder / name
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("not a file")
    if status.st_size > MAX_IMAGE_BYTES:
        raise ValueError(f"larger than the limit of {MAX_IMAGE_BYTES >> 20} MB for an image")
    return path.read_bytes()
