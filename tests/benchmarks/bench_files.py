"""The table reader's time beside the csv module's and numpy's, and a long replay's memory beside a short one's."""

import csv
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

import numpy as np

from calibration.survey.options import TableOptions
from calibration.survey.table import read_survey
from hostlink.formats.tables import TableReader, read_columns
from tests.support import FIELDSLAP

RATE_HZ, SHORT_S, LONG_S = 5, 300, 4 * 3600
MOST_GROWTH = 1.10


def write_run(folder, duration_s):
    """Laps of a circle of 1 m about the origin. Written row by row, since a child's peak starts from its parent's."""
    folder.mkdir()
    (folder / "run.toml").write_text("[area]\nx = [-2, 2]\ny = [-2, 2]\nspacing = 0.25\n[start]\ny = -1\n")
    with (
        (folder / "commands.csv").open("w") as commands,
        (folder / "samples.csv").open("w") as samples,
        (folder / "fixes.csv").open("w") as fixes,
    ):
        commands.write("t,v,omega\n")
        samples.write("t,temp\n")
        fixes.write("t,x,y,sigma\n")
        for step in range(duration_s * RATE_HZ):
            time_s = step / RATE_HZ
            x_m, y_m = math.sin(0.05 * time_s), -math.cos(0.05 * time_s)
            commands.write(f"{time_s},0.05,0.05\n")
            samples.write(f"{time_s},{20 + x_m + y_m**2 + 0.05 * math.sin(step**2):.4f}\n")
            if step % RATE_HZ == 0:
                fixes.write(f"{time_s},{x_m:.4f},{y_m:.4f},0.1\n")
    return folder


def replay_peak_mb(run):
    command = [*FIELDSLAP, "replay", run, "--out", run / "out"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"{command} failed"
    return usage.ru_maxrss * 1024 / 1e6


def least_cpu_s(read):
    times_s = []
    for _ in range(3):
        began_s = time.process_time()
        read()
        times_s.append(time.process_time() - began_s)
    return min(times_s)


def compare_readers(path):
    def ours():
        with TableReader(path, ("t", "v", "omega")) as table:
            deque(table, maxlen=0)

    def plain():
        with path.open(newline="") as file:
            deque(({name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)), maxlen=0)

    ours_s, plain_s = least_cpu_s(ours), least_cpu_s(plain)
    print(f"reader: {LONG_S * RATE_HZ / ours_s:,.0f} rows a second, {ours_s / plain_s:.1f} times csv.DictReader's time")


def compare_loaders(path, rows=1_000_000):
    lanes, steps = np.divmod(np.arange(rows), 1000)
    table = np.column_stack([np.arange(rows), lanes / 7e4 - 3.2, steps / 1.1e5 + 52.4, 5 + np.sin(steps / 50)])
    np.savetxt(path, table, ["%d", "%.8f", "%.8f", "%.3f"], ",", header="time,lon,lat,depth", comments="")
    plain_s = least_cpu_s(lambda: np.loadtxt(path, delimiter=",", skiprows=1))
    columns_s = least_cpu_s(lambda: read_columns(path, ("time", "lon", "lat", "depth")))
    survey_s = least_cpu_s(lambda: read_survey(path, TableOptions({"value": "depth"}), Counter(), as_it_comes=True))
    print(f"{rows:,} rows: numpy.loadtxt {plain_s:.2f} s; ours {columns_s / plain_s:.1f} times that")
    print(f"  as a survey, screened and projected: {survey_s:.2f} s, {survey_s / plain_s:.1f} times")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        short, long = write_run(Path(scratch, "short"), SHORT_S), write_run(Path(scratch, "long"), LONG_S)
        compare_readers(long / "commands.csv")
        replay_peak_mb(short)  # compiling would add to the peak
        short_mb, long_mb = replay_peak_mb(short), replay_peak_mb(long)
        compare_loaders(Path(scratch, "survey.csv"))  # last, since a child's peak starts from its parent's
    print(f"replay's peak: {short_mb:.0f} MB for {SHORT_S // 60} min, {long_mb:.0f} MB for {LONG_S // 3600} h")
    print(f"long over short: {long_mb / short_mb:.2f} (target: at most {MOST_GROWTH:.2f})")
    return long_mb > MOST_GROWTH * short_mb


if __name__ == "__main__":
    sys.exit(main())
