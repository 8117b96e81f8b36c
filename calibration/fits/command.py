"""`fieldslap calibrate`: one short drive and one command for each of a new robot's unknown numbers."""

import argparse
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hostlink.formats.common.settings import to_tables
from hostlink.formats.runs.columns import RUN_ROLES_HELP
from hostlink.formats.tables.roles import add_column_argument
from hostlink.model.errors import printable
from onboard.config import add_config_argument
from onboard.vision.settings import PROPERTY_COUNTS

if TYPE_CHECKING:
    from calibration.fits.results import CalibrationResult

SUMMARIES = {
    "mirror": "the mirror's centre and radii, and a mask of what moves with the robot, from frames alone",
    "ceiling": "the ceiling camera's map from pixels to the floor, from a table of u,v,x,y marks or from a drive",
    "wheels": "wheel sizes or command gains, lag and motion noise, from drives with truth, fixes or a pixel track",
    "field": "each channel's length, sigma, noise and mean, with a spacing and hypotheses to match",
    "visual": "a map of image features for `fieldslap locate`, and the best of them as the robot's channels",
}
_AGAINST = {
    "wheels": ("truth", "track", "fixes"),
    "field": ("truth", "track", "estimate"),
    "visual": ("truth", "track", "estimate"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="what", metavar="WHAT", required=True)
    for what, summary in SUMMARIES.items():
        sub = kinds.add_parser(what, help=summary, description=f"Find {summary}.")
        inputs = "a run folder or a recording" + (", or a table of marks" if what == "ceiling" else "")
        sub.add_argument("runs", metavar="RUN", nargs="+", type=Path, help=inputs)
        sub.add_argument(
            "--out", metavar="FILE.toml", type=Path, required=True, help="config to write; FILE.html shows the fit"
        )
        add_config_argument(sub, "laid over run.toml; repeatable")
        add_column_argument(sub, RUN_ROLES_HELP)
        if what in _AGAINST:
            sub.add_argument(
                "--against", choices=_AGAINST[what], help="the positions to fit to (default: the first that a run has)"
            )
        if what == "visual":
            _add_visual_arguments(sub)


def _add_visual_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--features", choices=PROPERTY_COUNTS, default="fft", help="the kind of feature (default: fft)")
    parser.add_argument("--count", type=int, default=32, metavar="N", help="features to select from (default: 32)")
    parser.add_argument(
        "--split",
        choices=("blocks", "random"),
        default="blocks",
        help="how frames are held out (default: blocks; a random split flatters, since neighbouring frames leak)",
    )
    parser.add_argument("--block", type=int, metavar="N", help="frames in a block (default: about 3 s of them)")
    parser.add_argument(
        "--channels", type=int, default=4, metavar="N", help="the N that map best become channels (default: 4)"
    )
    parser.add_argument("--compare", action="store_true", help="also score the other kinds of feature")


def fit(args: argparse.Namespace) -> tuple["CalibrationResult", dict[str, Any]]:
    """What the calibration found, and the config that it is meant to lie over."""
    from calibration.fits.inputs import Recorded  # slow to import, so not for --help

    first = args.runs[0]
    marks = args.what == "ceiling" and len(args.runs) == 1 and first.is_file() and first.suffix != ".mcap"
    drives = [] if marks else [Recorded(path, args.config, args.column) for path in args.runs]
    result: CalibrationResult = importlib.import_module(f"calibration.fits.{args.what}.command").calibrate(drives, args)
    for drive in drives:
        result.warnings += drive.warnings
        if dropped := drive.dropped():
            counts = "; ".join(f"{cause}: {count}" for cause, count in sorted(dropped.items()))
            result.warnings.append(f"Left out of {drive.name}: {counts}.")
    return result, to_tables(drives[0].config) if drives else {}


def main(args: argparse.Namespace) -> int:
    from calibration.fits.output import staged_calibration, title_of

    with staged_calibration(args.out, args.what, args.runs, args.config) as staged:
        result, base = fit(args)
        sources = ", ".join(path.resolve().name for path in args.runs)
        result.write(staged, title_of(args.what), f"from {sources}", base)
    print("\n".join(result.lines()))
    print("\n" + printable(f"Wrote {args.out} for --config. {args.out.with_suffix('.html')} shows the fit."))
    return 0
