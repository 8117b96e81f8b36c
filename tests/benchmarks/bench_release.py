"""The estimator's processor time on the real `floor` drives with no fixes, against the first release's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.ratios import report
from tests.release.support import environment
from tests.support import ROOT, SHARED

RELEASE = "edb99b6"
ROUNDS = 5
# `replay` times its loop and its map by the clock on the wall, which a busy machine stretches.
BY_PROCESSOR_TIME = """
import runpy, time
time.perf_counter = time.process_time
runpy.run_module("fieldslap", run_name="__main__")
"""


def replay_s(code, runs, out):
    command = [sys.executable, "-c", BY_PROCESSOR_TIME, "replay", *runs, "--no-fixes", "--out", out]
    subprocess.run(command, cwd=code, env=environment(code), capture_output=True, check=True)
    return json.loads((out / "summary.json").read_text())["timing"]["replay_s"]


def main():
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode or not (runs := sorted((SHARED / "data").glob("floor-a[1-4]"))):
        print(f"skipped: it needs the git history back to {RELEASE}, and the recordings in ../shared/data")
        return False
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        outs = {ROOT: folder / "today", folder: folder / "release"}  # `replay` keeps files that another program changed
        rounds = [[replay_s(code, runs, out) for code, out in outs.items()] for _ in range(1 + ROUNDS)]
    return not report("today against the release", *zip(*rounds[1:], strict=True), at_most=0.6)  # the first compiles


if __name__ == "__main__":
    sys.exit(main())
