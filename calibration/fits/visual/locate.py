"""`fieldslap locate`: where a mirror image was taken, with no odometry and no earlier pose."""

import argparse
import csv
import logging
import sys
from pathlib import Path

from calibration.fits.visual.map import Location, VisualMap, load_map
from hostlink.formats.results.outputs import Output
from hostlink.formats.tables.writer import text_cell
from hostlink.model.errors import InputError
from onboard.vision.decode import BadFrame, read_image

log = logging.getLogger(__name__)

SHOWN_NATS = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Prints a table of image,x,y,sigma,familiar. An image that is not familiar matches no mapped place."
    parser.add_argument("images", metavar="IMAGE", nargs="+", type=Path, help="a frame from the robot's mirror camera")
    parser.add_argument(
        "--map", metavar="FILE", type=Path, required=True, help="the .toml or .npz from `fieldslap calibrate visual`"
    )
    parser.add_argument("--plot", metavar="FILE.png", type=Path, help="draw one image's likelihood over the floor")


def main(args: argparse.Namespace) -> int:
    if args.plot and (len(args.images) > 1 or args.plot.suffix.lower() != ".png"):
        raise InputError(f"--plot {args.plot}: give one image, and name a file that ends in .png")
    visual_map = load_map(args.map)
    table = csv.writer(sys.stdout, lineterminator="\n")
    faults, located = [], 0
    for path in args.images:
        try:
            location = visual_map.locate(read_image(path))
        except BadFrame as cause:
            faults.append(f"{path}: {cause}")
            continue
        if args.plot:
            with Output(args.plot.parent, f"locate {args.plot.name}", [path, args.map]).staged() as stage:
                (stage / args.plot.name).write_bytes(_picture(visual_map, location, path.name))
        if (located := located + 1) == 1:
            table.writerow(("image", "x", "y", "sigma", "familiar"))
        familiar = visual_map.is_familiar(location)
        table.writerow((text_cell(str(path)), *(f"{value:.4f}" for value in location[:3]), "yes" if familiar else "no"))
    if not located:
        raise InputError(faults[0])
    for fault in faults:
        log.warning("%s; skipped", fault)
    return 0


def _picture(visual_map: VisualMap, location: Location, name: str) -> bytes:
    from hostlink.report import plots  # slow to import

    figure, axes = plots.new_figure(size=(6.0, 5.0))
    grid, scores = visual_map.grid, location.log_likelihood.astype(float)
    lowest = max(-SHOWN_NATS, scores.min())
    plots.draw_field(axes, grid.x_m, grid.y_m, scores, "log likelihood, from its peak", vmin=lowest)
    variance_m2 = location.sigma_m**2
    plots.draw_ellipses(axes, [location[:2]], [[[variance_m2, 0], [0, variance_m2]]], "white", alpha=1, linewidths=1)
    axes.plot(location.x_m, location.y_m, "+", color=plots.RED)
    axes.set_title(f"{plots.label(name)}: ({location.x_m:.2f}, {location.y_m:.2f}) m, with its 95% circle")
    return plots.png(figure)
