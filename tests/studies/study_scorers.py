"""The scorers of ../shared/tools, as tables: real recordings, and simulated drives with one flaw each."""

import re
import subprocess
import sys
from pathlib import Path

from tests.studies.findings import Finding, run_study
from tests.support import SHARED

FIRST_HELD_OUT_SEED = 101  # no constant may be chosen by a result from this seed on
COMMAND = str(Path(sys.executable).with_name("fieldslap"))
_RECORDING = re.compile(r"(\S+): rmse (\S+) m, plain (\S+) m, (.*) (ok|MISSED)")
_NUISANCE = re.compile(
    r"(\S+): pose (\S+) m.*?inside (\S+) .*?width (\S+) .*?map \S+ (\S+) .*?held (\S+) .* (ok|MISSED)"
)


def scored(tool, pattern, *words):
    """The scorer's line for each case, in parts. It exits 1 on a miss, so only a line that is absent is an error."""
    command = [sys.executable, SHARED / "tools" / tool, "--command", COMMAND, *words]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    print(done.stdout, flush=True)
    lines = [line for line in done.stdout.splitlines() if not line.startswith("missed:")]
    found = [pattern.fullmatch(line) for line in lines]
    if done.stderr or not all(found):
        raise RuntimeError(f"{tool} failed: {done.stderr or done.stdout}")
    return [each.groups() for each in found]


def recordings(options):
    rows, checks = [], {}
    for case, rmse_m, plain_m, limited, outcome in scored("accuracy.py", _RECORDING):
        figures = dict(re.findall(r"(\w+) (\S+) \(<=", limited))
        has_plain = "nees" in figures and plain_m != "nan"  # the truth of a case with no NEES is its odometry
        plain = (f"{plain_m} m", f"{float(rmse_m) / float(plain_m):.2f}") if has_plain else ("", "")
        field = f"{figures['field']} µT" if "field" in figures else ""
        rows.append((f"`{case}`", f"{rmse_m} m", *plain, figures.get("nees", ""), field))
        checks[case] = outcome == "ok"
    return Finding(
        "**Recordings, on which constants were tuned.** Expect less of a new one. The command is `replay`, unless the"
        " case's name begins with `refine`.",
        ("Case", "RMSE", "Plain filter", "Ratio", "NEES", "Map RMSE"),
        rows,
        checks,
    )


def nuisances(options):
    seeds = range(FIRST_HELD_OUT_SEED, FIRST_HELD_OUT_SEED + (options.seeds or 4))
    rows, checks = {}, {}
    for verb in ("replay", "refine"):
        words = ("--verb", verb, "--seeds", ",".join(map(str, seeds)))
        for case, pose_m, inside, _, error, held, outcome in scored("nuisances.py", _NUISANCE, *words):
            rows.setdefault(case, [f"`{case}`"]).extend([f"{pose_m} m ({inside})", f"{error} ({held})"])
            checks[f"{verb} {case}"] = outcome == "ok"
    return Finding(
        f"**Simulated flaws, on seeds that no constant was tuned on** ({seeds[0]} to {seeds[-1]}; tuning used this"
        " simulator's seeds 1 to 29). Nothing in the config names the flaw. In brackets is the share inside the 95%"
        " bounds. The map's error is one channel's RMSE over its spread: the channel that the flaw harms most.",
        ("Case", "`replay`: pose", "Map", "`refine`: pose", "Map"),
        list(rows.values()),
        checks,
    )


if __name__ == "__main__":
    sys.exit(run_study("scorers", __doc__, recordings, nuisances, needs_data=True))
