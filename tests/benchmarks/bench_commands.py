"""The processor time and peak memory of what users call, as whole processes, beside an earlier commit and peers.

By default it runs the headline rows at their usual sizes, on a fresh seed. It exits 1 if a row fails or misses a limit.
"""

import argparse
import compileall
import random
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.benchmarks.cost import Cost
from tests.benchmarks.rows import HEADLINE, ROWS, SIZES
from tests.results_page import provenance, table, write_section
from tests.rigs import workshop
from tests.support import ROOT, SHARED

BASELINE = "09ff04f"
PACKAGES = "fieldslap", "onboard", "hostlink", "calibration"
HEADER = "Work", "Time", "Memory", f"At {BASELINE}", "Ratio of times", "Peer or floor"


class Result(NamedTuple):
    label: str
    amount: int | None
    today: Cost
    baseline: Cost | None
    peers: dict

    def cells(self):
        before = ", ".join(shown(self.baseline)) if self.baseline else ""
        ratio = f"{self.today.seconds / self.baseline.seconds:.2f}" if self.baseline else ""
        peers = "; ".join(f"{name}: {', '.join(shown(cost))}" for name, cost in self.peers.items())
        return self.label, *shown(self.today), before, ratio, peers


def shown(cost):
    return f"{cost.seconds:.{2 if cost.seconds < 1 else 1}f} s", f"{cost.megabytes:,.0f} MB"


def baseline_checkout():
    """It is kept between runs, with its compiled kernels."""

    def unpack(folder):
        workshop.run("git", "-C", ROOT, "archive", "--output", folder / "sources.tar", BASELINE)
        workshop.run("tar", "-xf", "sources.tar", cwd=folder)

    return workshop.once(workshop.bench("baseline") / BASELINE, unpack)


def kernels(code):
    return {(path, path.stat().st_mtime_ns) for package in PACKAGES for path in (code / package).rglob("*.nbc")}


def warm_cost(measure, code, scratch):
    """The cost and the folder of a run. One that had to compile kernels into its checkout is repeated."""
    before = kernels(code)
    cost = measure(code, out := Path(tempfile.mkdtemp(dir=scratch)))
    if kernels(code) != before:
        cost = measure(code, out := Path(tempfile.mkdtemp(dir=scratch)))
    return cost, out


def measure_row(row, amount, options):
    codes, rounds = [ROOT, options.checkout] if options.checkout else [ROOT], []
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(len(codes)) as pool:
        (inputs := Path(scratch, "inputs")).mkdir()
        work, each = row.prepare(inputs, amount, options.seed), pool.map if row.real_time else map
        peers = work.peers if options.peers else {}
        for _ in range(options.rounds):
            costs, outs = zip(*each(lambda code: warm_cost(work.measure, code, scratch), codes), strict=True)
            rounds.append([*costs, *(peer(ROOT, outs[0]) for peer in peers.values())])
    today, *others = (Cost(*figures) for figures in np.median(rounds, axis=0).tolist())
    baseline = others.pop(0) if options.checkout else None
    return Result(row.label.format(amount), amount, today, baseline, dict(zip(peers, others, strict=True)))


def limits(row, size, result, usual):
    """(what, figure, limit) for each limit that applies. `usual` is the row's Result at that size, or None."""
    (seconds, peak_mb), peer, found = result.today, next(iter(result.peers.values()), None), []
    if peer:
        found.append(("seconds over the peer", seconds - peer.seconds, row.most_over_peer_s))
    if size == "usual":
        found.append(("MB", peak_mb, row.most_mb))
        if result.baseline:
            found.append(("of the baseline's time", seconds / result.baseline.seconds, row.most_ratio))
        if peer and row.most_of_peer:
            found.append(("of the peer's time", seconds / peer.seconds, row.most_of_peer))
            found.append(("of the peer's memory", peak_mb / peer.megabytes, 1))
    if size == "large":
        found.append(("MB", peak_mb, row.most_large_mb))
        if usual:
            most_growth = row.most_time_growth * max(1, result.amount / usual.amount / 10)
            found.append(("times the usual time", seconds / usual.today.seconds, most_growth))
            found.append(("times the usual memory", peak_mb / usual.today.megabytes, row.most_memory_growth))
    return [each for each in found if each[2] is not None]


def parse(words):
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"rows: {', '.join(ROWS)}")
    parser.add_argument("--rows", nargs="+", choices=[*ROWS, "all"], metavar="ROW", help="names from below, or `all`")
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=["usual"], help="large is ten times the usual")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--rounds", type=int, default=1, help="report the median of this many")
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    versions = parser.add_mutually_exclusive_group()
    versions.add_argument("--checkout", type=lambda text: Path(text).resolve(), help=f"a folder that holds {BASELINE}")
    versions.add_argument("--no-baseline", action="store_true", help="measure only today's code")
    parser.add_argument("--write", action="store_true", help="write the section `speed` of docs/results.md")
    options = parser.parse_args(words)
    # Without this, Python would import the installed copy, and compare today's code with itself.
    if options.checkout and not all((options.checkout / package).is_dir() for package in PACKAGES):
        parser.error(f"{options.checkout} is not a checkout of fieldslap")
    return options


def section(results, options):
    flags = [f"--seed {options.seed}"]
    if options.rows:
        flags.append(f"--rows {' '.join(options.rows)}")
    if options.sizes != ["usual"]:
        flags.append(f"--sizes {' '.join(options.sizes)}")
    figure = f"the median of {options.rounds} runs" if options.rounds > 1 else "one run"
    method = (
        "Processor time and peak memory of whole processes, start-up and reports included, on one BLAS thread."
        f" Each figure is {figure}. Named recordings are real, and other inputs are simulated. The service's robot"
        " drives at 1.5 m/s with no bounds. Peers write no map or report. A megabyte is a million bytes."
    )
    measured_by = provenance(" ".join(["tests.benchmarks.bench_commands", *flags]))
    return f"{method} {measured_by}\n\n{table(HEADER, [result.cells() for result in results])}"


def run_row(row, options):
    """Print each size's figures. Return its Results by size, and what was missed."""
    results, missed = {}, []
    for size, amount in row.amounts(options.sizes).items():
        try:
            results[size] = result = measure_row(row, amount, options)
        except Exception:  # The other rows of a long run are still worth having.
            traceback.print_exc()
            missed.append(f"{row.name}, {size}: it failed")
            continue
        print(f"{row.name}:", " | ".join(result.cells()), flush=True)
        for what, figure, limit in limits(row, size, result, results.get("usual")):
            print(f"    {figure:.2f} {what} (limit: {limit:g}){'  MISSED' * (figure > limit)}", flush=True)
            if figure > limit:
                missed.append(f"{row.name}, {size}: {figure:.2f} {what}, over {limit:g}")
    return results, missed


def main(words=None):
    options, results, missed = parse(words), [], []
    if not (options.checkout or options.no_baseline):
        options.checkout = baseline_checkout()
    for code in filter(None, (ROOT, options.checkout)):
        for package in PACKAGES:
            compileall.compile_dir(code / package, quiet=1)
    print(f"seed {options.seed}\nrow:", " | ".join(HEADER), flush=True)
    names = options.rows or [row.name for row in HEADLINE]
    for row in ROWS.values() if "all" in names else map(ROWS.get, names):
        if row.shared and not SHARED.is_dir():
            print(f"{row.name}: skipped, since it needs ../shared")
            continue
        by_size, misses = run_row(row, options)
        results += by_size.values()
        missed += misses
    for miss in missed:
        print("MISSED", miss)
    if options.write:
        write_section("speed", section(results, options))
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
