"""From runs to a result folder."""

import gc
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from calibration.refine import report
from calibration.refine.choice import solve
from calibration.refine.first_pass import FirstPass
from calibration.refine.mapping import make_map, make_site_map
from calibration.refine.poses import RefinedPoses
from calibration.refine.smoother import Smoother
from hostlink.model.errors import printable
from hostlink.model.events import Frame
from onboard.engine.state import learnt_arrays
from onboard.localisation.calibration.changes import REPLACED
from onboard.localisation.learnt import motion_table, sensor_tables
from onboard.localisation.robot_guess import RobotGuess
from onboard.localisation.samples.map_writer import OUTSIDE, TAKEN_BACK
from onboard.localisation.search.relocaliser import WHILE_LOST
from onboard.localisation.sensors.fix_jumps import UNREACHABLE
from onboard.localisation.sensors.fixes import GATED, OVERRULED, TOO_LATE
from onboard.replay.command import described, make_engine, play, result_writer
from onboard.replay.sources import Choices, open_source, open_sources
from onboard.saved_map.file import MAP_NAME, SavedMap, encode_map

REFUSED_FIXES = "fixes too far from the refined track to count"

_PREVIEW_EVENTS = 2000
# Refinement takes back all that the online estimator set aside for these causes, and judges it again.
_ONLINE_ONLY = (
    OUTSIDE,
    WHILE_LOST,
    TAKEN_BACK,
    GATED,
    TOO_LATE,
    UNREACHABLE,
    OVERRULED,
    "samples dropped when fixes overruled the pose",
    "remembered samples replaced for lack of room",
    "stored views replaced for lack of room",
)


def refine(
    paths: Sequence[Path], out: Path, configs: Sequence[Path] = (), fixes: bool = True, choices: Choices | None = None
) -> dict[str, Any]:
    """Write a result folder and return its summary."""
    sources = open_sources(paths, configs, fixes, choices)
    config, saved = sources[0].config, choices and choices.saved_map
    with result_writer(out, "Refinement", sources, [*paths, *configs], choices) as writer:
        first_pass = FirstPass(make_engine(sources, "slap", choices), saved.ground if saved else None)
        first_pass.engine.warm_up()
        for event in islice(open_source(paths[0], configs, fixes, choices).events(), _PREVIEW_EVENTS):
            if isinstance(event, Frame):
                first_pass.preview(event)
        began_s = time.perf_counter()
        for number, source in enumerate(sources):
            first_pass.run = number
            print(printable(f"reading {source.name}"), flush=True)
            play(source, first_pass.step)
        drive, asked, warnings = first_pass.drive(), first_pass.estimates.rows, first_pass.warnings()
        config = msgspec.structs.replace(config, camera=first_pass.engine.config.camera)  # with the exposure as locked
        online_counts = first_pass.engine.input_counts
        counts = Counter({cause: count for cause, count in online_counts.items() if cause not in _ONLINE_ONLY})
        learnt, views, online = first_pass.engine.learnt(), first_pass.views(), first_pass.engine.snapshot()
        # The online maps are as large as the final ones, so they go unless they are the final ones.
        fixed, model = first_pass.engine.maps if first_pass.engine.localise_only else None, learnt_arrays(online.state)
        mounts, evidence = first_pass.engine.localiser.mounts, first_pass.engine.localiser.evidence
        weights = first_pass.engine.localiser.bank.odometry_weights
        del first_pass, online
        gc.collect()  # the engine's parts refer to each other

        smoother = Smoother(drive, config.map_area.spacing, use_field=config.field.persist)
        solution = solve(smoother)
        if fixed and saved:
            maps, map_counts = fixed, Counter[str]()
        else:
            site = make_site_map(smoother, solution, *views)
            maps, map_counts = make_map(smoother, solution, site, config)
        snapshot, map_warnings = maps.snapshot(), maps.warnings()
        if not (fixed and saved):
            arm_m, last_s = solution.blocks[mounts.field_arm.block.name], float(site.samples.clocks_s.max(initial=0.0))
            model["robot"] = RobotGuess.of(weights, arm_m, drive.channels.calibration, last_s).array()
            saved = SavedMap(config, maps.groups, site, model, snapshot.arrays())
        writer.add_file(MAP_NAME, encode_map(saved))
        field, poses = snapshot.summary(), RefinedPoses(smoother, solution, asked, maps.covers)
        for number, source in enumerate(sources):
            writer.begin_run(source.name)
            for estimate in poses.of_run(number):
                writer.add(replace(estimate, mapping=False) if fixed else estimate)

        counts[REPLACED] = smoother.samples.replaced * (not fixed)
        counts[REFUSED_FIXES] = int(np.sum(smoother.fixes(solution.state)[1]))
        counts = sum((source.counts for source in sources), counts + map_counts)
        warnings = [*report.warnings(smoother, solution), *poses.warnings(), *warnings, *map_warnings]
        warnings += [warning for source in sources for warning in source.warnings()]
        fit = report.summarise(smoother, solution, poses, sources)
        extra = {"estimator": "refine", "refine": fit, "timing": {"refine_s": time.perf_counter() - began_s}}
        if drive.learnt and ("motion" in learnt or solution.field_share > 0.5):
            learnt["motion"] = motion_table(drive.learnt, smoother.chain.noise_scale)
        sensors = sensor_tables(solution.blocks, mounts, drive.channels.calibration, config.vectors or ())
        learnt["sensors"] = learnt.get("sensors", {}) | sensors
        extra |= learnt | report.verdict(smoother, solution, evidence).tables()
        truths = [source.truth for source in sources]
        return writer.finish(
            field, counts, warnings, extra | described(sources), truths, partial(report.add_sections, fit, poses)
        )
