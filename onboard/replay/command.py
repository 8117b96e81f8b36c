"""`fieldslap replay`: the robot's estimator over run folders, ROS bags, saved logs and recordings."""

from __future__ import annotations

import argparse
import json
import logging
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hostlink.formats.bags.topics import add_topic_argument
from hostlink.formats.runs.columns import RUN_ROLES_HELP
from hostlink.formats.tables.roles import add_column_argument
from hostlink.model.errors import InputError, printable
from onboard.config import ESTIMATORS, add_config_argument
from onboard.field.tiles.shelf import TileShelf
from onboard.replay.pose_gaps import with_gap_poses
from onboard.runtime import heap

if TYPE_CHECKING:
    from hostlink.model.estimates import Estimate
    from hostlink.model.events import Event
    from hostlink.report.results import ResultWriter
    from onboard.engine.step import Engine
    from onboard.replay.sources import Choices, Source
    from onboard.saved_map.file import SavedMap

log = logging.getLogger(__name__)

_PROGRESS_EVERY = 64  # events


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Those that `refine` takes too."""
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RUN",
        help=(
            "a run folder, a ROS bag, an autopilot's log, a saved log of the board's lines, or a recording; the map"
            " carries over to the next"
        ),
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    add_config_argument(parser, "settings over the run's own; repeatable")
    parser.add_argument("--no-fixes", action="store_true", help="ignore position fixes")
    parser.add_argument(
        "--map",
        type=Path,
        metavar="PATH",
        help="begin on a saved map: a result folder, or its map file. With no [start], the robot searches it",
    )
    parser.add_argument("--localise-only", action="store_true", help="use the map of --map, and leave it as it is")
    add_column_argument(parser, RUN_ROLES_HELP)
    add_topic_argument(parser)


def choices_of(args: argparse.Namespace) -> Choices:
    from onboard.replay.sources import Choices
    from onboard.saved_map.file import read_map

    if args.localise_only and not args.map:
        raise InputError("--localise-only needs a map to localise on: give one with --map")
    return Choices(args.column, args.topic, args.map and read_map(args.map), args.localise_only)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument(
        "--estimator",
        choices=ESTIMATORS,
        default=ESTIMATORS[0],
        help="slap (the default), the SLAP paper's filter as written, or odometry and fixes alone",
    )


def main(args: argparse.Namespace) -> int:
    heap.fix_thresholds()
    announce(replay(args.runs, args.out, args.config, not args.no_fixes, args.estimator, choices_of(args)), args.out)
    return 0


def announce(summary: dict[str, Any], out: Path) -> None:
    from onboard.localisation.learnt import describe_sensors

    for cause, count in summary["dropped"].items():
        log.warning("%s: %s", cause, f"{count:,}")
    for warning in summary["warnings"]:
        log.warning("warning: %s", warning)
    if "motion" in summary:
        print("the odometry, as learnt from this drive:\n[motion]")
        print("\n".join(f"{key} = {json.dumps(value)}" for key, value in summary["motion"].items()))
    if lines := describe_sensors(summary.get("sensors", {})):
        print("the sensors, as learnt from this drive:", *map(printable, lines), sep="\n  ")
    print(f"verdict: {summary['verdict']}", *summary["reasons"], sep="\n  ")
    if "rmse_m" in (errors := summary.get("errors", {})):
        print(f"position RMSE against truth.csv: {errors['rmse_m']:.3f} m")
    print(printable(f"report: {out / 'report.html'}"))


def replay(
    paths: Sequence[Path],
    out: Path,
    configs: Sequence[Path],
    fixes: bool,
    estimator: str,
    choices: Choices | None = None,
) -> dict[str, Any]:
    """Write a result folder and return its summary."""
    from onboard.replay.sources import open_sources
    from onboard.saved_map.file import MAP_NAME, encode_map

    sources = open_sources(paths, configs, fixes, choices)
    with result_writer(out, "Replay", sources, [*paths, *configs], choices) as writer:
        engine = make_engine(sources, estimator, choices)
        print(engine.describe_memory(), flush=True)
        engine.warm_up()
        engine.maps.deferred = deferred = _may_defer_map(sources, estimator, choices)
        began_s = time.perf_counter()
        for source in sources:
            writer.begin_run(source.name)
            play(source, partial(_step, engine), writer.add)
        if engine.maps.deferred:
            engine.maps.remake()  # An early search has chosen hypotheses on only a few samples.
        engine.flush()
        snapshot, saves_map, learnt = engine.snapshot(), estimator != "paper", engine.learnt()
        learnt |= engine.verdict().tables()
        counts = sum((source.counts for source in sources), engine.counts + engine.maps.shelf.counts)
        warnings = [*engine.warnings(), *engine.maps.shelf.warnings()]
        warnings += [warning for source in sources for warning in source.warnings()]
        stepping_s = time.perf_counter() - began_s
        del engine  # so that solving the map and drawing it do not add to the lattices' memory
        heap.release_unused()
        began_s = time.perf_counter()
        field = snapshot.summary()
        timing = {"replay_s": stepping_s + time.perf_counter() - began_s, "map_deferred": deferred}
        extra = {"estimator": estimator, "timing": timing} | learnt
        if saves_map:
            fixed = choices.saved_map if choices and choices.localise_only else None
            writer.add_file(MAP_NAME, encode_map(fixed or snapshot.saved_map()))
        del snapshot
        heap.release_unused()
        return writer.finish(field, counts, warnings, extra | described(sources), [source.truth for source in sources])


def _may_defer_map(sources: Sequence[Source], estimator: str, choices: Choices | None) -> bool:
    """Whether the map can be made once from its samples, since only a search reads it on the way.

    In a recording, a search must find the map as far along as the robot's was. A saved map is only added to.
    """
    return not (estimator == "paper" or (choices and choices.saved_map) or any(one.is_recording for one in sources))


def _step(engine: Engine, event: Event) -> Estimate | None:
    """A full table replaces its samples, so from then on the map must take each one as it comes."""
    if engine.maps.deferred and engine.maps.table.is_full:
        engine.maps.catch_up()
        engine.maps.deferred = False
    return engine.step(event)


def described(sources: Sequence[Source]) -> dict[str, Any]:
    """For a summary: the place, and the units that the channels' names do not give."""
    return sources[0].place() | {"units": {name: unit for source in sources for name, unit in source.units.items()}}


def result_writer(
    out: Path, kind: str, sources: Sequence[Source], inputs: Sequence[Path], choices: Choices | None
) -> ResultWriter:
    """It refuses at once if an input, the saved map or a file of the user's is in the result's way."""
    from hostlink.formats.results.files import MAP_NAME, raster_names
    from hostlink.report.results import ResultWriter

    saved = choices and choices.saved_map
    channels = [*(saved.channels if saved else ()), *(name for source in sources for name in source.channels)]
    if any(source.has_frames for source in sources):
        channels += sources[0].config.features.channels
    rasters = raster_names(list(dict.fromkeys(channels))) if sources[0].place() else []
    title = f"{kind} of {', '.join(source.name for source in sources)}"
    return ResultWriter(out, title, [*inputs, Path(saved.name) if saved else None], [MAP_NAME, *rasters])


def make_engine(sources: Sequence[Source], estimator: str, choices: Choices | None = None) -> Engine:
    with heap.importing():
        from onboard.engine.state import StateMismatch
        from onboard.engine.step import Engine  # loads numba, which `--help` and a bad path need not wait for

    first, saved = sources[0], choices and choices.saved_map
    channels = [name for source in sources for name in source.channels]
    frames, shelf = any(source.has_frames for source in sources), TileShelf(Path(tempfile.gettempdir()))
    if saved and all(source.lists_channels for source in sources):
        _check_channels(saved, [*channels, *(first.config.features.channels if frames else ())])
    try:
        engine = Engine(first.config, estimator, channels, frames, shelf, bool(choices and choices.localise_only))
        engine.check_start(first.config, may_be_found=bool(saved) or first.has_fixes)
    except InputError as error:
        raise InputError(f"{first.config_name}: {error}") from error
    if saved:
        try:
            engine.load_map(saved)
        except StateMismatch as error:
            raise InputError(f"{saved.name} does not fit: {error}") from error
    return engine


def _check_channels(saved: SavedMap, read: Sequence[str]) -> None:
    if saved.channels and read and not set(saved.channels) & set(read):
        own, others = (", ".join(dict.fromkeys(names)) for names in (saved.channels, read))
        raise InputError(f"{saved.name} does not fit: its channels are {own}, and the run's are {others}")


def play(
    source: Source, step: Callable[[Event], Estimate | None], take: Callable[[Estimate, float], None] | None = None
) -> None:
    """Hand each estimate to `take`, with the seconds that its step took."""
    with _progress_bar(source) as bar:
        for number, event in enumerate(with_gap_poses(source.events())):
            began_s = time.perf_counter()
            try:
                estimate = step(event)
            except InputError as error:
                raise InputError(f"{source.config_name}: {error}") from error
            if estimate and take:
                take(estimate, time.perf_counter() - began_s)
            if bar is not None and number % _PROGRESS_EVERY == 0:
                bar.update(source.progress() - bar.n)


def _progress_bar(source: Source) -> AbstractContextManager[Any]:
    """It gives None unless there is a terminal to draw on."""
    if not sys.stderr.isatty():
        return nullcontext()
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    bar: AbstractContextManager[Any] = tqdm(desc=printable(source.name), total=1.0, bar_format=layout, leave=False)
    return bar
