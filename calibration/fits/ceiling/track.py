"""`fieldslap track`: follow the robot in a ceiling camera's pictures, and write fixes or send them to it."""

import argparse
import contextlib
import itertools
import logging
import math
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from calibration.fits.ceiling.discovery import marker_at, moving_marker
from calibration.fits.ceiling.homography import to_floor
from calibration.fits.ceiling.marker import Marker, MarkerTracker
from calibration.fits.ceiling.pictures import Picture, is_live, live_pictures, saved_pictures
from calibration.progress import progress
from hostlink.formats.common.credentials import public_url
from hostlink.formats.results.output_kinds import starts_with, written_with
from hostlink.formats.results.outputs import Output
from hostlink.formats.tables import TableWriter
from hostlink.link.host.fixes import TAKEN, FixSender
from hostlink.link.protocol.messages import MAX_FIX_AGE_S
from hostlink.model.errors import InputError, RunError, printable
from hostlink.model.estimates import Floats
from onboard.config import add_config_argument, load_config
from onboard.devices.cameras.frames import Pacer
from onboard.vision.settings import CeilingSettings

log = logging.getLogger(__name__)

SEND_RATE_HZ = 5.0  # faster fixes would share their errors, and make the robot too sure
MOST_STUDIED = 32  # pictures held while the robot is looked for
STUDY_GAP_S, STUDY_EVERY_S, LONGEST_STUDY_S = 0.1, 2.0, 120.0
MOST_DRAWN = 4000
ADVICE = "put a round marker of a bright colour on it, or name a pixel on its marker in the first picture with --at U V"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "FILE.csv has t,u,v and, with a [ceiling], x,y,sigma: it serves as a run's track.csv or fixes.csv."
    parser.add_argument("source", metavar="SOURCE", help="a video, a folder of frames, an MJPEG URL or a video device")
    parser.add_argument("--out", metavar="FILE.csv", type=Path, help="the table to write; FILE.png shows the track")
    parser.add_argument("--robot", metavar="HOST:PORT", help="send fixes from a live camera to this robot")
    add_config_argument(parser, "with a [ceiling] table; repeatable")
    parser.add_argument(
        "--at", nargs=2, type=float, metavar=("U", "V"), help="a pixel on the marker (default: find what moves)"
    )
    parser.add_argument("--rate", type=float, metavar="HZ", help="frames a second, for saved images with no times")
    parser.add_argument("--offset", type=float, default=0.0, metavar="S", help="added to the times of saved pictures")
    parser.add_argument("--latency", type=float, default=0.0, metavar="S", help="a live picture's age when it arrives")
    parser.add_argument("--seconds", type=float, metavar="S", help="stop after this long (default: the end, or Ctrl-C)")


def main(args: argparse.Namespace) -> int:
    live, ceiling = is_live(args.source), load_config(args.config).ceiling
    _check(args, live, ceiling)
    name = public_url(args.source)
    counts: Counter[str] = Counter()
    with contextlib.ExitStack() as stack:
        sender = stack.enter_context(FixSender(args.robot)) if args.robot else None
        table = None
        if args.out:
            staged = stack.enter_context(_staged(args.out, [None if live else Path(args.source), *args.config]))
            table = stack.enter_context(TableWriter(staged, ("t", "u", "v", *(("x", "y", "sigma") if ceiling else ()))))
        pictures: Iterator[Picture]
        if live:
            stop = stack.enter_context(_stopper(args.seconds))
            pictures = stack.enter_context(contextlib.closing(live_pictures(args.source, stop, counts)))
            marker, shown = _find_marker(pictures, args.at, name, live)
        else:
            marker, shown = _find_marker(_saved(args, counts), args.at, name, live)
            counts.clear()
            pictures = _saved(args, counts)
        radius_px, (u, v) = marker.blob.shape[2] * shown.shrink, _in_camera(marker.blob.centre, shown)
        log.info("following a marker of radius %.0f px, seen at pixel (%.0f, %.0f)", radius_px, u, v)
        output = _Output(table, sender, ceiling, live, -args.latency if live else args.offset)
        tracker = MarkerTracker(marker)
        for picture in progress(pictures, "frames", shown=not live):
            if (centre := tracker.step(picture.time_s, picture.pixels)) is not None:
                output.add(picture.time_s, _in_camera(centre, picture))
        if not output.count:
            raise InputError(f"{name}: the robot was never wholly in view; {ADVICE}")
        if args.out:
            staged.with_suffix(".png").write_bytes(_drawing(shown, marker, np.array(output.drawn)))
    missed = "".join(f"; {cause}: {count}" for cause, count in (tracker.counts + counts).items())
    print(f"Found the robot in {output.count} of {output.count + tracker.counts.total()} pictures{missed}.")
    if args.out:
        print(printable(f"Wrote {args.out}. {args.out.with_suffix('.png')} shows what was followed."))
    if sender:
        tally = "; ".join(f"{count} {fate}" for fate, count in sender.counts.items())
        if not sender.counts[TAKEN]:
            raise RunError(f"no fix was taken: {tally}")
        print(f"Fixes: {tally}.")
    return 0


def _check(args: argparse.Namespace, live: bool, ceiling: CeilingSettings | None) -> None:
    if not (args.out or args.robot):
        raise InputError("give --out FILE.csv, --robot HOST:PORT or both")
    if not live and "://" in args.source:
        raise InputError(f"{public_url(args.source)}: not an MJPEG stream, whose address begins with http://")
    if args.out and (args.out.suffix.lower() != ".csv" or args.out.name.lower() == "frames.csv"):
        raise InputError(f"--out {args.out}: name a file that ends in .csv, such as track.csv or fixes.csv")
    if args.robot and not live:
        raise InputError("--robot needs a live camera, as an MJPEG URL or a video device; write saved ones to --out")
    if ceiling is None and (args.robot or (args.out and args.out.name.lower() == "fixes.csv")):
        raise InputError("fixes need a [ceiling] table; give a --config from `fieldslap calibrate ceiling`")
    for flag, value in (("--rate", args.rate), ("--seconds", args.seconds)):
        if value is not None and not 0 < value < 1e9:
            raise InputError(f"{flag} must be a positive number, not {value}")
    if not (math.isfinite(args.offset) and 0 <= args.latency < MAX_FIX_AGE_S):
        raise InputError(f"--offset must be finite, and --latency from 0 to under {MAX_FIX_AGE_S:g} s")
    if (args.rate or args.offset) if live else args.latency:
        raise InputError("--rate and --offset are for saved pictures, and --latency is for a live camera")


@contextlib.contextmanager
def _staged(table: Path, inputs: list[Path | None]) -> Iterator[Path]:
    """A scratch path for the table. Its picture goes beside it."""
    picture = table.with_suffix(".png")
    names = [table.name, picture.name]

    def recognise() -> list[str]:
        both = starts_with(table, rb"t,u,v(,x,y,sigma)?\n") and starts_with(picture, rb"\x89PNG")
        return names if both and written_with(table, picture) and written_with(picture, table) else []

    with Output(table.parent, f"track {table.name}", inputs, recognise).staged(names) as stage:
        yield stage / table.name


@contextlib.contextmanager
def _stopper(seconds: float | None) -> Iterator[threading.Event]:
    """Set by Ctrl-C, a request to end or the time running out, each of which keeps what was found."""
    stop = threading.Event()
    timer = threading.Timer(min(seconds or math.inf, threading.TIMEOUT_MAX), stop.set)
    timer.start()
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        timer.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)


def _saved(args: argparse.Namespace, counts: Counter[str]) -> Iterator[Picture]:
    first_s = None
    for picture in saved_pictures(Path(args.source), args.rate, counts):
        first_s = picture.time_s if first_s is None else first_s
        if args.seconds and picture.time_s - first_s > args.seconds:
            return
        yield picture


def _find_marker(pictures: Iterator[Picture], at: list[float] | None, name: str, live: bool) -> tuple[Marker, Picture]:
    """The marker, and a picture to draw the track on."""
    if (first := next(pictures, None)) is None:
        raise InputError(f"{name}: no pictures that can be read")
    if at:
        height, width = (side * first.shrink for side in first.pixels.shape[:2])
        if not (0 <= at[0] < width and 0 <= at[1] < height):
            raise InputError(f"--at {at[0]:g} {at[1]:g}: outside the picture of {width} x {height} pixels")
        if marker := marker_at(first.pixels, int(at[0] / first.shrink), int(at[1] / first.shrink)):
            return marker, first
        raise InputError(f"--at {at[0]:g} {at[1]:g}: the first picture has no small patch there that stands out")
    if live:
        log.info("looking for what moves: drive the robot a little, with nobody else moving in view")
    studied, gap_s, due_s = [first], STUDY_GAP_S, first.time_s + STUDY_EVERY_S
    for picture in itertools.takewhile(lambda each: live or each.time_s < first.time_s + LONGEST_STUDY_S, pictures):
        if picture.time_s >= studied[-1].time_s + gap_s:
            studied.append(picture)
        if len(studied) > MOST_STUDIED:
            studied, gap_s = (studied[1:], 3 * STUDY_GAP_S) if live else (studied[::2], 2 * gap_s)
        if live and picture.time_s > due_s:
            if marker := moving_marker([each.pixels for each in studied]):
                return marker, picture
            due_s = time.monotonic() + STUDY_EVERY_S
    if marker := moving_marker([each.pixels for each in studied]):
        return marker, first
    raise InputError(f"{name}: found no robot moving; {ADVICE}")


def _in_camera(point: Floats, picture: Picture) -> Floats:
    return (point + 0.5) * picture.shrink - 0.5


class _Output:
    """Live times are written on the robot's clock if there is a robot, and else as Unix time."""

    def __init__(
        self,
        table: TableWriter | None,
        sender: FixSender | None,
        ceiling: CeilingSettings | None,
        live: bool,
        shift_s: float,
    ) -> None:
        self._table, self._sender, self._ceiling, self._shift_s = table, sender, ceiling, shift_s
        self._pacer = Pacer(SEND_RATE_HZ)
        self._to_clock_s = time.time() - time.monotonic() if live else 0.0
        self._written_s, self._problem, self._stride = -math.inf, "", 1
        self.count = 0
        self.drawn: list[Floats] = []

    def add(self, time_s: float, pixel: Floats) -> None:
        time_s += self._shift_s
        fix: tuple[float, ...] = ()
        if self._ceiling:
            fix = (*to_floor(np.array(self._ceiling.homography), pixel).round(4).tolist(), self._ceiling.sigma)
        if sender := self._sender:
            if self._pacer.take(time_s):
                sender.send(fix[0], fix[1], fix[2], time_s + time.time() - time.monotonic())
            self._to_clock_s = sender.clock_offset_s or self._to_clock_s
            if sender.problem != self._problem:
                self._problem = sender.problem
                log.warning("robot: %s", self._problem or "connected again")
        if self._table:
            self._written_s = max(self._written_s, round(time_s + self._to_clock_s, 4))
            self._table.write((self._written_s, *pixel.round(2).tolist(), *fix))
        if self.count % self._stride == 0:
            self.drawn.append(pixel)
        if len(self.drawn) > MOST_DRAWN:
            self.drawn, self._stride = self.drawn[::2], 2 * self._stride
        self.count += 1


def _drawing(picture: Picture, marker: Marker, track: Floats) -> bytes:
    from hostlink.report import plots  # slow to import

    height, width = (side * picture.shrink for side in picture.pixels.shape[:2])
    figure, axes = plots.new_figure(size=(7.0, 0.6 + 6.4 * min(height / width, 2)))
    axes.imshow(picture.pixels, extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    axes.plot(*track.T, ".", color=plots.SKY, markersize=2)
    radius_px = marker.blob.shape[2] * picture.shrink
    plots.draw_ellipses(axes, track[:1], [np.eye(2) * (radius_px / plots.SIGMAS_95) ** 2], "white", alpha=1)
    axes.set(title="The track, with the marker's size where it begins", xlabel="u (px)", ylabel="v (px)")
    return plots.png(figure)
