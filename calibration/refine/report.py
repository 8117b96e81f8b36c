"""What refinement found, for summary.json and the report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.refine.choice import HANDICAP_NATS, Solution
from calibration.refine.poses import RefinedPoses
from calibration.refine.smoother import Smoother
from hostlink.model.estimates import Verdict
from hostlink.report import colours
from hostlink.report.chart import Axis, Chart
from hostlink.report.page import Page
from onboard.localisation.verdict import Evidence, judge
from onboard.replay.sources import Source

_DRAWN_POSES = 4000
_START_COLUMNS = {
    "run": "Run",
    "turn_bias": "Turn bias (rad/s)",
    "speed_scale": "Speed scale error",
    "drift_x": "Drift x (m/s)",
    "drift_y": "Drift y (m/s)",
    "turn_scale": "Turn scale error",
    "veer": "Veer (rad/m)",
}
_CHANNEL_COLUMNS = {
    "channel": "Channel",
    "length": "Length (m)",
    "sigma": "Sigma",
    "noise": "Noise",
    "pass_error": "Error of one pass",
    "heading_error": "Depends on heading",
}


def summarise(smoother: Smoother, solution: Solution, poses: RefinedPoses, sources: Sequence[Source]) -> dict[str, Any]:
    moved_m = np.abs(poses.positions_m - poses.online["online_m"])
    calibrations = smoother.chain.calibrations(solution.state) * (-1, 1, 1, 1, 1, 1) + 0.0  # each as true less odometry
    begun = [beginning.moment for beginning in smoother.drive.beginnings]
    starts, firsts = np.unique(np.searchsorted(begun, poses.online["moment"], side="right") - 1, return_index=True)
    found: dict[str, Any] = {
        "samples": len(smoother.drive.samples),
        "field_gain_nats": solution.gain_nats,
        "field_share": solution.field_share,
        "moved_rms_m": math.sqrt(np.sum(moved_m**2) / max(len(moved_m), 1)),
        "starts": [
            dict(zip(_START_COLUMNS, (sources[run].name, *calibrations[start].tolist()), strict=True))
            for start, run in zip(starts, poses.online["run"][firsts], strict=True)
        ],
        "channels": [],
    }
    channels = [name for group in smoother.drive.channels.groups for name in group]
    for channel, hyper in solution.hyper.items():
        own = math.hypot(hyper.pass_sigma, hyper.slow_sigma), math.hypot(hyper.heading_sigma, hyper.turning_sigma)
        deviations = (smoother.spreads[channel] * each for each in (hyper.sigma, hyper.noise, *own))
        row = channels[channel], hyper.length_m, *deviations
        found["channels"].append(dict(zip(_CHANNEL_COLUMNS, row, strict=True)))
    return found


def verdict(smoother: Smoother, solution: Solution, online: Evidence) -> Verdict:
    """From the online estimator's evidence, less the faults that refinement has mended."""
    placed, refused = smoother.samples.placed, smoother.fixes(solution.state)[1]
    evidence = replace(
        online,
        moves=0,
        suspected_moves=online.suspected_moves * (not smoother.drive.moves),
        late_fixes=0,
        lost_samples=int(np.sum(~placed)),
        fixes=len(refused),
        refused_fixes=int(refused.sum()),
    )
    if solution.field_share > 0.5 and not smoother.drive.saved:
        evidence = replace(evidence, contrary_revisits=0, contrary_saved_revisits=0)
    return judge(evidence, lost=not smoother.drive.placed()[-1])


def warnings(smoother: Smoother, solution: Solution) -> list[str]:
    if solution.field_share > 0.5:
        return []
    cause = "too few revisits agree" if smoother.spreads else "no channel can tell one place from another"
    return [f"the field was set aside, since {cause}: the track rests on motion, measured headings and fixes"]


def add_sections(found: dict[str, Any], poses: RefinedPoses, page: Page) -> None:
    if not len(poses.online):
        return
    page.heading("What refinement changed")
    page.text(
        f"The track moved {found['moved_rms_m']:.3g} m from the online one (root mean square). {_field_use(found)}"
    )
    page.chart(_tracks_chart(poses), "The track as the robot knew it at each moment, and with hindsight.")
    page.chart(_uncertainty_chart(poses), "The position error to expect, as a root mean square distance.")
    page.text("The odometry bias corrections that best explain each run:")
    page.table(list(_START_COLUMNS.values()), [list(row.values()) for row in found["starts"]])
    if found["channels"]:
        page.text(
            "How each channel behaves, in its own units. It helps the track most where the last three columns are"
            " small beside sigma."
        )
        page.table(list(_CHANNEL_COLUMNS.values()), [list(row.values()) for row in found["channels"]])


def _field_use(found: dict[str, Any]) -> str:
    if not found["channels"]:
        return "No channel can tell one place from another, so it rests on motion and fixes alone."
    evidence = f"its evidence is {found['field_gain_nats']:,.1f} nats, where {HANDICAP_NATS:g} are needed"
    if found["field_share"] > 0.5:
        return f"The field shaped it: {evidence}."
    return f"It rests mainly on motion and fixes. The field said too little: {evidence}. Revisiting places helps."


def _drawn(poses: RefinedPoses, values: np.ndarray) -> np.ndarray:
    """Thinned, and with a gap between runs."""
    stride = math.ceil(len(values) / _DRAWN_POSES)
    gap = complex(math.nan, math.nan) if np.iscomplexobj(values) else math.nan
    return np.insert(values[::stride], np.flatnonzero(np.diff(poses.online["run"][::stride])) + 1, gap)


def _tracks_chart(poses: RefinedPoses) -> Chart:
    chart = Chart.of_floor()
    for name, track_m, colour in (
        ("online", poses.online["online_m"], colours.GREY),
        ("refined", poses.positions_m, colours.BLUE),
    ):
        drawn_m = _drawn(poses, track_m)
        chart.line(drawn_m.real, drawn_m.imag, colour, 1.2, name)
    return chart


def _uncertainty_chart(poses: RefinedPoses) -> Chart:
    chart = Chart(Axis("time from the start (s)"), Axis("expected error (m)", log=True))
    for name, sigmas_m, colour in (
        ("motion and fixes alone", poses.unaided_sigmas_m, colours.INK),
        ("online", poses.online["online_sigma_m"], colours.GREY),
        ("refined", poses.sigmas_m, colours.BLUE),
    ):
        chart.line(_drawn(poses, poses.clocks_s), _drawn(poses, sigmas_m), colour, 1.2, name)
    return chart
