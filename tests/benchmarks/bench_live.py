"""The real service: its slowest steps and its memory over a long run at 100 x 100 sites.

A board on a pseudo-terminal drives all over the map, many times faster than life, and `fieldslap capture` is attached.
A step is all that the loop's thread does from taking a sample to asking for the next event, so it includes recording,
window moves, and the snapshots for checkpoints and map summaries. Its time is given three ways: by the wall; by the
wall less the time that the thread was ready but other programs had the cores; and as the thread's own CPU time.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from hostlink.model.events import Sample
from onboard.sim.rig import PtyPort
from tests.benchmarks.cost import megabytes
from tests.onboard.service.harness import Service, robot_tables, temperature, wait_for

SIDE, SPACING_M = 100, 0.15
STRIDE_CELLS = 0.2  # as at 0.3 m/s with ten samples a second
WHEELS = {"track": 0.2, "diameters": [0.065, 0.065], "ticks_per_turn": 100_000}
TAIL_TARGET, GROWTH_TARGET_MB, PEAK_TARGET_MB = 10.0, 1.0, 600.0
MOST_AHEAD = 20
CLOCKS = ("wall", "wall less waiting for a core", "loop's CPU")


def serve_timed(steps_path, *command):
    """`fieldslap run`, with each step's times and whether it changed the map written to a file."""
    from fieldslap.cli import main
    from onboard.service.loop import LiveLoop

    turn, taken = LiveLoop.turn, []
    scheduler = os.open("/proc/thread-self/schedstat", os.O_RDONLY)

    def read_clocks():
        while True:  # until no wait falls between the readings
            waits = os.pread(scheduler, 100, 0).split()[1]
            wall_s, cpu_s = time.perf_counter(), time.thread_time()
            if waits == os.pread(scheduler, 100, 0).split()[1]:
                return np.array([wall_s, wall_s - int(waits) / 1e9, cpu_s])

    def timed_turn(loop):
        if "take" not in vars(loop.inbox):
            take = loop.inbox.take

            def timed_take(timeout_s):
                event = take(timeout_s)
                taken[:] = event, read_clocks()
                return event

            loop.inbox.take = timed_take
        revision = loop.engine.maps.revision
        turn(loop)
        event, began_s = taken
        if isinstance(event, Sample) and event.values:
            steps.write(np.append(read_clocks() - began_s, loop.engine.maps.revision != revision).tobytes())

    LiveLoop.turn = timed_turn
    with open(steps_path, "wb", buffering=0) as steps:
        return main(command)


def route(count):
    """Positions and headings at even strides along a Lissajous curve that keeps crossing its own track."""
    half_m = (SIDE - 1) * SPACING_M / 2
    phase = np.linspace(0, 2 * count * STRIDE_CELLS * SPACING_M / half_m, 8 * count)
    curve = half_m * (1 + 0.9 * np.sin(np.outer(phase, [1.0, 1.618])))
    along_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(curve, axis=0).T))])
    wanted_m = np.arange(count) * STRIDE_CELLS * SPACING_M
    points_m = np.column_stack([np.interp(wanted_m, along_m, axis) for axis in curve.T])
    return points_m, np.unwrap(np.arctan2(*np.gradient(points_m, axis=0).T[::-1]))


def board_lines(count):
    """The `[start]` table, and the board's lines. Its heading is measured, so the robot stays on the map."""
    points_m, headings_rad = route(count)
    ticks_per_m = WHEELS["ticks_per_turn"] / (np.pi * WHEELS["diameters"][0])
    along_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points_m, axis=0).T))])
    turned_m = (headings_rad - headings_rad[0]) * WHEELS["track"] / 2
    left, right = (np.rint((along_m + sign * turned_m) * ticks_per_m).astype(int) for sign in (-1, 1))
    noise = np.random.default_rng(0).normal(0, 0.1, count)
    lines = [
        f"left:{left[i]},right:{right[i]},heading:{headings_rad[i]:.6f},temp:{temperature(*points_m[i]) + noise[i]:.3f}"
        for i in range(count)
    ]
    return {"x": float(points_m[0, 0]), "y": float(points_m[0, 1]), "heading": float(headings_rad[0])}, lines


def megabytes_by_mapping(process):
    """Resident memory by file, with the main heap and the other anonymous memory apart."""
    sizes_mb, name = Counter(), ""
    for words in map(str.split, Path(f"/proc/{process.pid}/smaps").read_text().splitlines()):
        if not words[0].endswith(":"):
            name = Path(words[5]).name if len(words) > 5 else "[anonymous]"
        elif words[0] == "Rss:":
            sizes_mb[name] += int(words[1]) * 1024 / 1e6
    return sizes_mb


def report_growth(profiles):
    """Between the leanest profile of the first tenth of the run and that of the last."""
    early, late = (min(part, key=Counter.total) for part in (profiles[5:10], profiles[-5:]))
    late.subtract(early)
    print("where memory grew:", ", ".join(f"{name} {size_mb:+.2f} MB" for name, size_mb in late.most_common(4)))


def long_run(folder, count, rate):
    start, lines = board_lines(count)
    area = {"x": [0, (SIDE - 1) * SPACING_M], "y": [0, (SIDE - 1) * SPACING_M], "spacing": SPACING_M}
    labels = {"heading": "heading (rad)"}  # it turns faster than any robot, so with no unit it would look like degrees
    tables = robot_tables(folder, area=area, start=start, wheels=WHEELS, field={}, labels=labels)
    program = ["-m", __spec__.name, "--serve", str(folder / "steps")]
    port, resident_mb, profiles = PtyPort(folder / "board"), [], []
    with contextlib.ExitStack() as stack:
        stack.callback(port.unplug)
        service = stack.enter_context(Service(folder, tables, program)).wait_ready(1200)
        wait_for(lambda: "ready" in service.log, "the log")
        capture = [sys.executable, "-m", "fieldslap", "capture", service.endpoint, "--out", str(folder / "capture")]
        host = stack.enter_context(subprocess.Popen(capture, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        stack.callback(host.kill)
        began_s = time.monotonic()

        def send(line):
            port.write(f"ms:{round((time.monotonic() - began_s) * 1000)},{line}\n".encode())

        def steps_taken():
            return (folder / "steps").stat().st_size // (8 * (len(CLOCKS) + 1))

        def ready_to_drive():
            send(lines[0])
            status = service.ask("status")
            return "board      ok" in status and "hosts connected: 1" in status

        wait_for(ready_to_drive, "the board and the host")
        due_s, offset = time.monotonic(), steps_taken()
        for number, line in enumerate(lines):
            due_s = max(due_s + 1 / rate, time.monotonic() - 0.02)
            time.sleep(max(0.0, due_s - time.monotonic()))
            # The board waits for a loop that is behind, or shed samples would make the robot seem to leap.
            while number + offset - steps_taken() > MOST_AHEAD:
                time.sleep(0.002)
                if time.monotonic() > due_s + 10:  # those lines were lost
                    assert service.process.poll() is None, service.log
                    offset = steps_taken() - number
            send(line)
            if number % 10 == 0:
                resident_mb.append(megabytes(service.process.pid, "VmRSS"))
            if number % (count // 100) == 0:
                profiles.append(megabytes_by_mapping(service.process))
        peak_mb, status = megabytes(service.process.pid, "VmHWM"), service.ask("status", "timing", "errors")
        assert service.stop() == 0, service.log
    print(status)
    report_growth(profiles)
    return np.fromfile(folder / "steps").reshape(-1, len(CLOCKS) + 1), np.array(resident_mb), peak_mb


def report_long_run(count, rate):
    with tempfile.TemporaryDirectory() as folder:
        steps, resident_mb, peak_mb = long_run(Path(folder), count, rate)
    updates, ratios = steps[:, -1] > 0, []
    print(f"\n{SIDE} x {SIDE} sites, {len(steps):,} steps, of which {updates.sum():,} updated the map")
    for name, times_ms in zip(CLOCKS, 1e3 * steps[:, :-1].T, strict=True):
        median_ms, tail_ms = np.median(times_ms[updates]), np.percentile(times_ms, 99.9)
        fifths = [np.percentile(part, 99.9) / median_ms for part in np.array_split(times_ms, 5)]
        ratios.append(tail_ms / median_ms)
        print(
            f"{name}: median update {median_ms:.2f} ms, 99.9th percentile {tail_ms:.2f} ms, longest"
            f" {times_ms.max():.1f} ms: {ratios[-1]:.1f} times ({min(fifths):.1f} to {max(fifths):.1f} by fifths"
            f" of the run; target: {TAIL_TARGET:g})"
        )
    # Checkpoints and summaries borrow memory and give it back, so compare the least over a stretch before each mark.
    tenth = len(resident_mb) // 10
    marks_mb = [resident_mb[end - tenth // 2 : end].min() for end in tenth * np.arange(1, 11)]
    early_mb, late_mb = marks_mb[0], marks_mb[-1]
    print("resident memory by tenths of the run, in MB:", *(f"{mark_mb:.1f}" for mark_mb in marks_mb))
    print(
        f"resident memory: {early_mb:.1f} MB at step {count // 10:,}, {late_mb:.1f} MB at step {count:,}:"
        f" {late_mb - early_mb:+.2f} MB (target: under {GROWTH_TARGET_MB:g});"
        f" peak {peak_mb:.0f} MB (target: {PEAK_TARGET_MB:g})"
    )
    return ratios[1] <= TAIL_TARGET and late_mb - early_mb < GROWTH_TARGET_MB and peak_mb <= PEAK_TARGET_MB


def main():
    if sys.argv[1:2] == ["--serve"]:
        return serve_timed(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--rate", type=float, default=400.0, help="the most samples a second")
    args = parser.parse_args()
    return not report_long_run(args.steps, args.rate)


if __name__ == "__main__":
    sys.exit(main())
