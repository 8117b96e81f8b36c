"""`fieldslap export`."""

import argparse
import functools
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path

from hostlink.export import files, relay
from hostlink.export.foxglove import write_mcap
from hostlink.export.run_folder import RUN_TABLES, write_run_folders
from hostlink.formats.common.file_names import file_names
from hostlink.formats.common.settings import read_start
from hostlink.formats.common.text import decode_text
from hostlink.formats.results.outputs import Output, files_in
from hostlink.formats.runs.columns import RUN_ROLES_HELP
from hostlink.formats.tables.roles import add_column_argument
from hostlink.link.host.client import RobotClient
from hostlink.model.errors import InputError, RunError, printable
from hostlink.recording.saved import Saved, is_address, open_saved

log = logging.getLogger(__name__)

MAX_PROJECTION_BYTES = 1 << 16
# Each format's writer, and what it cannot do without.
FORMATS: dict[str, tuple[Callable[[Saved, Path], bool], str]] = {
    "csv": (files.write_csv, "poses or map"),
    "tum": (files.write_tum, "poses"),
    "mcap": (write_mcap, "poses, map or inputs"),
    "asc": (files.write_grids, "map"),
    "tif": (files.write_geotiffs, "map with a known place on the Earth"),
    "png": (files.write_pictures, "poses or map"),
    "run": (write_run_folders, "raw inputs"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a recording, a result folder, a run folder or a board's log; for --plotjuggler, also a robot's HOST:PORT",
    )
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--out", type=Path, metavar="DIR", help="the folder to write to")
    where.add_argument(
        "--plotjuggler",
        nargs="?",
        const=relay.DEFAULT_TARGET,
        metavar="HOST:PORT",
        help=f"relay to PlotJuggler's UDP server (default {relay.DEFAULT_TARGET})",
    )
    parser.add_argument(
        "--format",
        nargs="+",
        action="extend",
        type=str.lower,
        choices=FORMATS,
        help="csv tables, tum for evo, mcap for Foxglove, tif or asc grids for QGIS, png pictures, or a run "
        "folder (default: all that the source has)",
    )
    parser.add_argument(
        "--prj", type=Path, metavar="FILE", help="the asc grids' coordinate system (default: the map's own)"
    )
    add_column_argument(parser, RUN_ROLES_HELP)
    parser.add_argument("--seconds", type=float, default=math.inf, metavar="N", help="stop the relay after this long")
    parser.add_argument("--speed", type=float, default=1.0, metavar="N", help="relay from disk this many times as fast")


def main(args: argparse.Namespace) -> int:
    if args.plotjuggler is not None:
        return _relay(args)
    if is_address(args.source):
        raise InputError(
            f"{args.source}: a live robot must be recorded first: fieldslap capture {args.source} --out DIR"
        )
    sources = open_saved(Path(args.source), args.column)
    if args.out.resolve() in {folder.resolve() for folder in (Path(args.source), *(saved.path for saved in sources))}:
        raise InputError(f"{args.out}: the export would overwrite its own source; give another folder")
    writers = {name: FORMATS[name][0] for name in args.format or FORMATS}
    if args.prj is not None and "asc" in writers:
        writers["asc"] = functools.partial(files.write_grids, projection=_read_projection(args.prj))
    output = Output(args.out, "export", [*(saved.path for saved in sources), args.prj])
    runs: list[str] = []
    # Exports in other formats stay, but an earlier fixes.csv, say, would become part of a run that is written anew.
    with output.staged(keep=lambda name: not name.startswith(tuple(runs))) as stage:
        for saved, name in zip(sources, file_names(saved.name for saved in sources), strict=True):
            folder = stage / name if len(sources) > 1 else stage
            folder.mkdir(exist_ok=True)
            for format_name, write in writers.items():
                if not write(saved, folder) and args.format:
                    raise InputError(f"{saved.path}: it holds no {FORMATS[format_name][1]} to export as {format_name}")
                # Names depend on what the source holds, so each format is checked as soon as it is written.
                output.check((path.relative_to(stage).as_posix() for path in folder.glob("*.*")), stage)
            for cause, count in sorted(saved.counts.items()):
                log.warning("%s: %s: %d", saved.path, cause, count)
        runs += [f"{path.parent.relative_to(stage).as_posix()}/" for path in stage.rglob("run.toml")]
        output.check((run + name for run in runs for name in RUN_TABLES), stage)
        written = sorted(entry.name + "/" * entry.is_dir() for entry in stage.iterdir())
        if not files_in(stage):
            raise InputError(f"{args.source}: it holds nothing to export")
    print(printable(f"wrote to {args.out}: {', '.join(written)}"))
    return 0


def _read_projection(path: Path) -> str:
    raw = read_start(path, MAX_PROJECTION_BYTES + 1)
    text = decode_text(raw).strip()
    if len(raw) > MAX_PROJECTION_BYTES or not text.endswith("]"):
        raise InputError(f'{path}: not a coordinate system in well-known text, such as PROJCS["...", ...]')
    return text


def _relay(args: argparse.Namespace) -> int:
    for flag in ("seconds", "speed"):
        if not getattr(args, flag) > 0:
            raise InputError(f"--{flag} must be more than 0")
    until_s = time.monotonic() + args.seconds
    log.info("relaying to %s; in PlotJuggler, start UDP Server with msgpack and the timestamp t", args.plotjuggler)
    if is_address(args.source):
        with RobotClient(args.source) as client:
            sent = relay.relay(relay.live_datagrams(client, until_s), args.plotjuggler)
            if client.age_s is None:
                raise RunError(f"{args.source}: the robot was never heard: {client.problem}")
    else:
        first, *others = open_saved(Path(args.source))
        if others:
            raise InputError(f"{args.source}: it holds several robots; give one, such as {first.path}")
        if next(first.poses(), None) is None:
            raise InputError(f"{args.source}: it holds no poses to relay")
        sent = relay.relay(relay.saved_datagrams(first, args.speed, until_s), args.plotjuggler)
    print(f"sent {sent} datagrams")
    return 0
