"""`fieldslap bench`: the frame rate and the map size that this computer sustains."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from hostlink.model.errors import InputError
from onboard.config import Config, add_config_argument, load_config

if TYPE_CHECKING:
    from onboard.sim.workload import Workload

_SIDES = (31, 64, 100, 180, 316)
_DRIVEN_SIDE = 31
_LEAST_SIDE, _MOST_SIDE = 10, 1000
_STEPS = 300
_MOST_CHANNELS = 8
_SHARE_OF_A_CORE = 0.5  # recording, the link and the devices need the rest
_ROW = "{:>11} {:>9} {:>11} {:>11} {:>11} {:>15}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser, "measure this robot's map size, camera, features, hypotheses and trend; repeatable")
    parser.add_argument(
        "--channels",
        type=int,
        choices=range(_MOST_CHANNELS + 1),
        metavar="N",
        help=f"how many channels the board reads, up to {_MOST_CHANNELS} (default: 0 with a camera, 1 without)",
    )
    parser.add_argument("--no-camera", action="store_true", help="measure the board's channels alone")
    parser.add_argument(
        "--sides",
        type=int,
        nargs="+",
        metavar="N",
        help="measure square maps of these many sites a side (default: the config's area, or from 31 up to 316)",
    )


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    camera = not args.no_camera and (not args.config or config.camera.source != "none")
    channels = int(not camera) if args.channels is None else args.channels
    if not (camera or channels):
        raise InputError("--channels: with no camera, there must be at least one")
    if args.sides and not all(_LEAST_SIDE <= side <= _MOST_SIDE for side in args.sides):
        raise InputError(f"--sides: each must be from {_LEAST_SIDE} to {_MOST_SIDE}")
    _measure(config, _shapes(config, args.sides), channels, camera, stop_early=not args.sides)
    return 0


def _shapes(config: Config, sides: list[int] | None) -> list[tuple[int, int]]:
    from onboard.field.model.lattice import Lattice

    if config.area and not sides:
        lattice = Lattice.from_area(config.area)
        return [(max(lattice.nx, _LEAST_SIDE), max(lattice.ny, _LEAST_SIDE))]
    return [(side, side) for side in sorted(set(sides or _SIDES))]


def _measure(config: Config, shapes: list[tuple[int, int]], channels: int, camera: bool, stop_early: bool) -> None:
    from onboard.field import budget
    from onboard.field.model.lattice import Lattice
    from onboard.field.multichannel import MultiChannelMap
    from onboard.field.settings import AreaSettings
    from onboard.localisation.samples.store import sample_capacity
    from onboard.sim.workload import SPACING_M, STRIDE_CELLS, simulate

    unit, wanted_hz = "frames" if camera else "samples", config.camera.rate
    sensors = ["a {} x {} camera".format(*config.camera.size)] * camera
    sensors += [f"{channels} board channel{'s' * (channels > 1)}"] * bool(channels)
    print(f"A simulated robot with {' and '.join(sensors)}, driving {STRIDE_CELLS} cells a step.", flush=True)
    side = min(_DRIVEN_SIDE, *map(min, shapes))
    workload = simulate(side, _STEPS, channels, config.camera.size if camera else None).like(config)
    workload.engine().warm_up()
    groups = [(name,) for name in workload.channels] + [tuple(config.features.channels)] * camera
    area = AreaSettings((0.0, 100 * SPACING_M), (0.0, 100 * SPACING_M), SPACING_M)  # It has the most room for samples.
    cost = MultiChannelMap(area, config.field, config.trend, sample_capacity(area)).cost(groups)
    memory_bytes = budget.machine_bytes()

    print(_ROW.format("sites", "memory", "mean step", "slow step", "whole map", f"{unit} a second"), flush=True)
    sustained = None
    for columns, rows in shapes:
        needed_bytes = budget.peak_bytes(Lattice((0.0, 0.0), SPACING_M, columns, rows), cost)
        start = f"{columns} x {rows}", f"{needed_bytes / 1e6:,.0f} MB"
        if needed_bytes > budget.USABLE_SHARE * memory_bytes:
            print(_ROW.format(*start, "", "", "", "does not fit"))
            break
        mean_s, slow_s, solve_s = _time(workload, columns, rows)
        rate_hz = min(_SHARE_OF_A_CORE / mean_s, 1 / slow_s)
        times = f"{1e3 * mean_s:.1f} ms", f"{1e3 * slow_s:.1f} ms", f"{solve_s:.2f} s"
        print(_ROW.format(*start, *times, f"{rate_hz:.1f}" if rate_hz < 10 else f"{rate_hz:.0f}"), flush=True)
        if rate_hz >= wanted_hz:
            sustained = start[0]
        elif stop_early:
            break

    print("At that rate, 99 steps in 100 end before the next is due, and half of one core is left over.")
    if sustained:
        print(f"At {wanted_hz:g} {unit} a second, this computer sustains {sustained} sites.")
    else:
        print(f"This computer does not sustain {wanted_hz:g} {unit} a second: lower the rate or widen area.spacing.")
    largest = budget.largest_side(cost, memory_bytes)
    print(f"Its {memory_bytes / 1e6:,.0f} MB of memory hold at most {largest} x {largest} sites.")


def _time(workload: Workload, columns: int, rows: int) -> tuple[float, float, float]:
    """The mean step, its 99th percentile, and a whole-map solve."""
    import numpy as np

    from onboard.sim.workload import step_times_s, work_time_s

    engine = workload.centred_in(columns, rows).engine()
    times_s = step_times_s(engine, workload.events)
    began_s = work_time_s()
    engine.snapshot().summary()
    return float(times_s.mean()), float(np.percentile(times_s, 99)), work_time_s() - began_s
