"""`fieldslap replay`: the robot's estimator over run folders, ROS bags, saved logs and recordings."""

from __future__ import annotations

import argparse
import json
import logging
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hostlink.formats.bags.detect import TOPIC_ROLES
from hostlink.formats.run_columns import RUN_ROLES_HELP
from hostlink.formats.tables.roles import add_column_argument, pair
from hostlink.model.errors import InputError, printable
from onboard.config import ESTIMATORS, add_config_argument
from onboard.field.shelf import TileShelf
from onboard.pose_gaps import with_gap_poses

if TYPE_CHECKING:
    from hostlink.model.estimates import Estimate
    from hostlink.model.events import Event
    from onboard.engine import Engine
    from onboard.sources import Choices, Source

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
            "a run folder, a ROS bag, a saved log of the board's lines, or a recording; the map carries over to"
            " the next"
        ),
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    add_config_argument(parser, "settings over the run's own; repeatable")
    parser.add_argument("--no-fixes", action="store_true", help="ignore position fixes")
    add_column_argument(parser, RUN_ROLES_HELP)
    parser.add_argument(
        "--topic",
        type=pair("ROLE=TOPIC", lower=True),
        action="append",
        default=[],
        metavar="ROLE=TOPIC",
        help=f"the topic of a bag that plays a role, or none; repeatable. Roles: {', '.join(TOPIC_ROLES)}",
    )


def choices_of(args: argparse.Namespace) -> Choices:
    from onboard.sources import Choices

    return Choices(args.column, args.topic)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument(
        "--estimator",
        choices=ESTIMATORS,
        default=ESTIMATORS[0],
        help="slap (the default), the SLAP paper's filter as written, or odometry and fixes alone",
    )


def main(args: argparse.Namespace) -> int:
    announce(replay(args.runs, args.out, args.config, not args.no_fixes, args.estimator, choices_of(args)), args.out)
    return 0


def announce(summary: dict[str, Any], out: Path) -> None:
    for cause, count in summary["dropped"].items():
        log.warning("%s: %s", cause, f"{count:,}")
    for warning in summary["warnings"]:
        log.warning("warning: %s", warning)
    if "motion" in summary:
        print("the wheels, as learnt from this drive:\n[motion]")
        print("\n".join(f"{key} = {json.dumps(value)}" for key, value in summary["motion"].items()))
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
    from hostlink.report.results import ResultWriter
    from onboard.sources import open_source

    sources = [open_source(path, configs, fixes, choices) for path in paths]
    with ResultWriter(out, f"Replay of {', '.join(source.name for source in sources)}") as writer:
        engine = make_engine(sources, estimator)
        print(engine.describe_memory(), flush=True)
        engine.warm_up()
        began_s = time.perf_counter()
        for source in sources:
            writer.begin_run(source.name)
            play(source, engine.step, writer.add)
        engine.flush()
        field = engine.snapshot().summary()
        extra = {"estimator": estimator, "timing": {"replay_s": time.perf_counter() - began_s}} | engine.learnt()
        counts = sum((source.counts for source in sources), Counter(engine.counts))
        warnings = [
            *engine.warnings(),
            *engine.maps.shelf.warnings(),
            *(warning for source in sources for warning in source.warnings()),
        ]
        del engine  # so that drawing the report does not add to the maps' memory
        return writer.finish(field, counts, warnings, extra | sources[0].place(), [source.truth for source in sources])


def make_engine(sources: Sequence[Source], estimator: str) -> Engine:
    from onboard.engine import Engine  # loads numba, which `--help` and a bad path need not wait for

    first = sources[0]
    channels = [name for source in sources for name in source.channels]
    try:
        frames = any(source.has_frames for source in sources)
        return Engine(first.config, estimator, channels, frames, TileShelf(Path(tempfile.gettempdir())))
    except InputError as error:
        raise InputError(f"{first.config_name}: {error}") from error


def play(
    source: Source, step: Callable[[Event], Estimate | None], take: Callable[[Estimate, float], None] | None = None
) -> None:
    """Hand each estimate to `take`, with the seconds that its step took."""
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        desc=printable(source.name), total=1.0, bar_format=layout, leave=False, disable=not sys.stderr.isatty()
    ) as bar:
        for number, event in enumerate(with_gap_poses(source.events())):
            began_s = time.perf_counter()
            try:
                estimate = step(event)
            except InputError as error:
                raise InputError(f"{source.config_name}: {error}") from error
            if estimate and take:
                take(estimate, time.perf_counter() - began_s)
            if number % _PROGRESS_EVERY == 0:
                bar.update(source.progress() - bar.n)
