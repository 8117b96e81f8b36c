"""How often the verdict is `good`, over simulated drives with mixed flaws, kidnappings and wrong maps."""

import argparse
import functools
import sys
from concurrent.futures import ProcessPoolExecutor

import msgspec
import numpy as np

from hostlink.model.estimates import Grade
from onboard.localisation.settings import MotionSettings
from onboard.saved_map.file import decode_map, encode_map
from tests.onboard.flaws import FIELDS, SITE, Flaw, engine_for, flawed_events, saved_map_of, simulate
from tests.onboard.support import Outcome, cut
from tests.results_page import table, write_section

KINDS = (
    *("flaws", "flaws", "flaws and a true [motion]", "poor odometry"),
    *("overstated odometry", "kidnapped", "own map", "wrong map"),
)
SITES = 6


@functools.cache
def site(room):
    return encode_map(saved_map_of(Outcome(simulate(room, fix_sigma_m=0.03, duration_s=90.0))))


def random_flaws(rng):
    """Each flaw is on a third of the channels."""
    arm_m = complex(*rng.normal(0, 0.1, 2))
    sizes = {"lag_s": (0.5, 3.0), "warm_up": (-1.5, 1.5), "turning": (-0.5, 0.5)}
    return {
        spec.name: Flaw(arm_m, **{key: rng.uniform(*span) for key, span in sizes.items() if rng.random() < 1 / 3})
        for spec in FIELDS
    }


def trial(seed):
    """The kind of drive, its mean NEES, and whether its verdict is good."""
    rng, kind = np.random.default_rng([seed, 7]), KINDS[seed % len(KINDS)]
    room, on_map, tables = int(rng.integers(SITES)), kind.endswith("map"), {"motion": None}
    changes = {"duration_s": 70.0 if on_map else 100.0, "fields": FIELDS if on_map else FIELDS[: rng.integers(1, 4)]}
    heading_noise = rng.uniform(0.02, 0.08) if kind.endswith("odometry") else rng.uniform(0.002, 0.015)
    changes["motion"] = MotionSettings(
        position_noise=0.005, heading_noise=heading_noise, speed_scale_sigma=0.02, turn_bias_sigma=0.002
    )
    if kind == "overstated odometry":
        tables = {"motion": {"position_noise": 0.005, "heading_noise": 0.005, "learn": False}}
    if kind.endswith("[motion]"):
        tables = {"motion": msgspec.to_builtins(changes["motion"])}
    if on_map:
        changes |= {"room_seed": room + 1000 * (kind == "wrong map"), "route": SITE.route[::-1]}
        tables |= {"start": None} if rng.random() < 0.5 else {}
    simulation = simulate(seed, **changes)
    events, at_s = flawed_events(simulation, random_flaws(rng)), rng.uniform(45, 65)
    skipped_s = rng.uniform(5, 15) * (kind == "kidnapped")
    engine = engine_for(simulation, tables, decode_map(site(room), "site") if on_map else None)
    engine.maps.deferred = True  # only searches read the map here
    events = cut(events, at_s, at_s + skipped_s)
    outcome = Outcome(simulation, events, true_time=lambda t: t + skipped_s * (t >= at_s), engine=engine, flush=False)
    return kind, float(outcome.nees.mean()), engine.verdict().grade == Grade.GOOD


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1208), metavar=("FIRST", "STOP"))
    parser.add_argument("--write", action="store_true", help="write its section of the results page")
    args = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        kinds, nees, good = map(np.array, zip(*pool.map(trial, range(*args.seeds)), strict=True))
    wrong, right = (nees > 20) | (kinds == "wrong map"), (nees < 4) & (kinds != "wrong map")
    groups = {"A NEES over 20, or the wrong map": wrong, "A NEES under 4": right, "Between": ~wrong & ~right}
    rows = [(name, f"{chosen.sum()}", f"{good[chosen].mean():.0%}") for name, chosen in groups.items() if chosen.any()]
    text = table(("Drives with", "How many", "Called `good`"), rows)
    print(text)
    for kind in dict.fromkeys(KINDS):
        own = kinds == kind
        print(f"{kind}: good on {good[own & wrong].sum()} of {(own & wrong).sum()} wrong", end=", ")
        print(f"{good[own & right].sum()} of {(own & right).sum()} right")
    if args.write:
        method = (
            f"{len(kinds)} simulated drives (`study_verdict`), with one to three channels and mixed lever arms, lags"
            " and offsets. Some have poor or overstated odometry, a kidnapping, or a saved map of their own site or"
            " of another."
        )
        write_section("verdict", f"{method}\n\n{text}")
    return not (good[wrong].mean() < 0.05 and good[right].mean() >= 0.8)


if __name__ == "__main__":
    sys.exit(main())
