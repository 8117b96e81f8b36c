"""A robot's track with its loop closures carried back along it.

A capture holds each pose as it was known at the time. Over a long drive, the robot later moved the samples of its
first pass by metres, which is further than aligning can find. Replaying its inputs gives those moves again.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.survey.fuse.captures import Capture
from calibration.survey.fuse.drift import Track
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, Floats
from hostlink.model.events import Event
from onboard.localisation.localiser import Localiser
from onboard.replay.command import make_engine, play
from onboard.replay.sources import open_source


def repaired_captures(
    captures: Sequence[Capture], paths: Sequence[Path], configs: Sequence[Path], cautions: list[str]
) -> list[Capture] | None:
    """None if no track is changed. These are not to be aligned: in corridors, that pushes sound tracks apart."""
    tracks = [_repaired(capture, path, configs, cautions) for capture, path in zip(captures, paths, strict=True)]
    if all(track is capture.track for track, capture in zip(tracks, captures, strict=True)):
        return None
    if len(captures) > 1:
        cautions.append(
            "each track is corrected by its own loop closures, and not aligned with the others;"
            " `fieldslap replay` of all the captures closes loops between robots too"
        )
    return [replace(capture, track=track) for capture, track in zip(captures, tracks, strict=True)]


def _repaired(capture: Capture, path: Path, configs: Sequence[Path], cautions: list[str]) -> Track:
    """Only for a robot that has no bounds and was at some time unsure by over a cell; otherwise, as recorded."""
    track, area = capture.track, capture.config.map_area
    if area.bounded or np.trace(track.covariances_m2, axis1=1, axis2=2).max() / 2 <= area.spacing**2:
        return track
    try:
        times_s, first_m, places_m = _replayed(path, configs)
    except InputError as error:
        cautions.append(f"{capture.name} is taken as recorded, without its later corrections: {error}")
        return track
    recorded_m = _interpolated(times_s, track.times_s, track.positions_m)
    if not len(times_s) or np.median(np.hypot(*(first_m - recorded_m).T)) > area.spacing:
        cautions.append(f"{capture.name} is taken as recorded, since its inputs do not replay to its poses")
        return track
    shifts_m = _interpolated(track.times_s, times_s, places_m[:, :2] - recorded_m)
    covariances_m2 = _interpolated(track.times_s, times_s, places_m[:, [2, 3, 3, 4]]).reshape(-1, 2, 2)
    return replace(track, positions_m=track.positions_m + shifts_m, covariances_m2=covariances_m2)


def _replayed(path: Path, configs: Sequence[Path]) -> tuple[Floats, Floats, Floats]:
    """For each sample that the robot kept: its time, its position then, and its final x, y, xx, xy and yy."""
    source = open_source(path, configs)
    engine = make_engine([source], "slap")
    assert isinstance(engine.localiser, Localiser)
    store, taken = engine.localiser.store, dict[int, tuple[float, ...]]()

    def step(event: Event) -> Estimate | None:
        added, pose = store.added, engine.step(event)
        if store.added > added and store.trail:
            taken[int(store.numbers[store.trail[-1]])] = event.time_s, *store.positions_m(store.trail[-1:])[0]
        return pose

    play(source, step)
    engine.flush(most_work=0)  # the samples are wanted, and not the map
    table = engine.maps.table
    rows = [row for row in np.argsort(table.numbers[: table.size]).tolist() if table.numbers[row] in taken]
    then = np.reshape([taken[table.numbers[row]] for row in rows], (-1, 3))
    return then[:, 0], then[:, 1:], table.places_m[rows]


def _interpolated(at_s: Floats, times_s: Floats, rows: Floats) -> Floats:
    return np.column_stack([np.interp(at_s, times_s, column) for column in rows.T])
