"""Correcting several robots' tracks together, with `refine`'s smoother.

A capture holds each pose as it was known at the time, with an error that lasts for metres. So the captures' inputs are
solved as the runs of one drive, and each sample moves to its refined pose. Recorded poses are never used as odometry:
they already hold the fixes and the field, which would count twice, and they jump at each correction.
"""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from calibration.progress import progress
from calibration.refine.tracks import RefinedTracks, refine_tracks
from calibration.survey.fuse.captures import Capture, Track
from hostlink.formats.common.settings import to_tables
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, Floats, PoseState
from hostlink.model.events import Event, Fix, Frame, ResetMap, Sample, Session, Start
from onboard.config import Config, load_config
from onboard.engine.step import Engine
from onboard.field.settings import AreaSettings
from onboard.field.tiles.shelf import TileShelf
from onboard.maths.se2 import Points, as_pairs, as_points
from onboard.replay.sources import open_source

_TRAVEL_SHARE = 0.1  # by which the replayed odometry may differ from the recorded, if no input is missing
_LOOSE_SIGMAS = 4.0  # of a robot's own error, past which its track is not tied to the others'


class Corrected(NamedTuple):
    tracks: list[Track]  # one for each capture
    refined: bool  # whether any has moved
    aligned: bool  # whether the field helped to place them
    cautions: list[str]

    @classmethod
    def as_recorded(cls, captures: Sequence[Capture], cautions: Sequence[str] = ()) -> "Corrected":
        return cls([capture.track for capture in captures], False, False, [*cautions])


def correct(
    captures: Sequence[Capture], configs: Sequence[Path], area: AreaSettings, numbers: Mapping[str, int]
) -> Corrected:
    """`numbers` are the channels'. A capture that cannot be replayed stays as it is, with a caution."""
    left_out = {
        capture.name: "it began on a saved map, which the capture does not hold"
        for capture in captures
        if capture.config.state.map_taken
    }

    def exclusions() -> list[str]:
        return [f"{name} is taken as recorded, and not aligned: {why}" for name, why in left_out.items()]

    while chosen := [capture for capture in captures if capture.name not in left_out]:
        try:
            refined = _refine(chosen, configs, area)
        except InputError as error:
            return Corrected.as_recorded(captures, [*exclusions(), f"the tracks are not aligned: {error}"])
        poses = {each.name: _at(run, each.track.times_s) for each, run in zip(chosen, refined.poses, strict=True)}
        if failed := [each.name for each in chosen if not _replays(each.track, poses[each.name], area.spacing)]:
            left_out |= dict.fromkeys(failed, "its inputs do not replay to the motion that it recorded")
            continue
        tracks = [
            _moved(each, poses[each.name], refined.arm_m, numbers) if each.name in poses else each.track
            for each in captures
        ]
        return Corrected(
            tracks, True, refined.field_aided, [*exclusions(), *_cautions(chosen, poses, refined, area.spacing)]
        )
    return Corrected.as_recorded(captures, exclusions())


def _refine(captures: Sequence[Capture], configs: Sequence[Path], area: AreaSettings) -> RefinedTracks:
    """Each robot keeps its own settings, but for those of the map, of which there is one."""
    shared = {
        "area": area,
        "field": msgspec.structs.replace(captures[0].config.field, persist=True),
        "trend": None,
        "vectors": {name: pair for each in captures for name, pair in (each.config.vectors or {}).items()} or None,
    }

    def on_shared_map(config: Config) -> Config:
        return msgspec.structs.replace(config, **shared)

    def events(capture: Capture) -> Iterator[Event]:
        sessions_irons, irons = iter(capture.hard_irons), dict[str, float]()
        for event in progress(open_source(capture.path, configs).events(), f"replaying {capture.name}"):
            if isinstance(event, Session):
                irons = next(sessions_irons, irons)
                yield replace(event, config=to_tables(on_shared_map(load_config((), event.config))))
            elif isinstance(event, Start | Fix):
                ((x_m, y_m),) = capture.to_site(np.array([(event.x_m, event.y_m)])).tolist()
                yield replace(event, x_m=x_m, y_m=y_m)
            elif _is_forgotten(event, capture):
                continue
            elif isinstance(event, Sample) and irons:  # the smoother has one hard iron, and each robot has its own
                yield replace(event, values={name: read - irons.get(name, 0.0) for name, read in event.values.items()})
            else:
                yield event

    engine = Engine(on_shared_map(captures[0].config), frames=False, shelf=TileShelf(Path(tempfile.gettempdir())))
    return refine_tracks(engine, map(events, captures))


def _is_forgotten(event: Event, capture: Capture) -> bool:
    """A reset would clear the other robots' samples too, so the readings before it are left out in its place."""
    return isinstance(event, ResetMap) or (isinstance(event, Sample | Frame) and event.time_s < capture.map_began_s)


def _at(poses: Sequence[Estimate], times_s: Floats) -> list[Estimate]:
    """The last pose of each of these times."""
    rows = np.searchsorted([pose.time_s for pose in poses], times_s + 1e-6) - 1
    return [poses[row] for row in rows.clip(0).tolist()]


def _replays(track: Track, poses: Sequence[Estimate], spacing_m: float) -> bool:
    """Dead reckoning depends on the inputs alone. Its steps are compared, since fixes may turn or shift its frame."""
    replayed_m = np.array([complex(pose.reckoned_x_m, pose.reckoned_y_m) for pose in poses])
    own_m, again_m = np.abs(np.diff(track.reckoned_m)), np.abs(np.diff(replayed_m))
    # A jump of the frame or of the start is no motion, so it counts for no more than a long step.
    return bool(np.minimum(np.abs(own_m - again_m), spacing_m).sum() <= _TRAVEL_SHARE * own_m.sum() + spacing_m)


def _moved(capture: Capture, poses: Sequence[Estimate], arm_m: complex, numbers: Mapping[str, int]) -> Track:
    track, placed = capture.track, np.array([pose.state != PoseState.LOST for pose in poses])
    headings_rad = np.where(placed, [pose.heading_rad for pose in poses], track.headings_rad)
    turns: Points = np.exp(1j * (headings_rad - track.headings_rad))
    places_m = np.array([complex(pose.x_m, pose.y_m) for pose in poses])
    places_m += turns * track.offsets_m + arm_m * np.exp(1j * headings_rad)
    covariances_m2 = np.array([[(pose.var_x_m2, pose.cov_xy_m2), (pose.cov_xy_m2, pose.var_y_m2)] for pose in poses])
    values = track.values.copy()
    for names in capture.config.vector_channels:
        if numbers.keys() >= set(names):
            columns = [numbers[name] for name in names]
            values[:, columns] = as_pairs(turns * as_points(values[:, columns]))
    return replace(
        track,
        positions_m=np.where(placed[:, None], as_pairs(places_m), track.positions_m),
        covariances_m2=np.where(placed[:, None, None], covariances_m2, track.covariances_m2),
        headings_rad=headings_rad,
        offsets_m=turns * track.offsets_m,
        values=values,
    )


def _cautions(
    captures: Sequence[Capture], poses: Mapping[str, Sequence[Estimate]], refined: RefinedTracks, spacing_m: float
) -> Iterator[str]:
    if not refined.field_aided:
        yield "the tracks are not aligned by the field, which repeats too little; only odometry and fixes correct them"
    for capture in captures:
        name, placed = capture.name, [pose for pose in poses[capture.name] if pose.state != PoseState.LOST]
        if lost := len(poses[name]) - len(placed):
            yield f"{lost:,} samples of {name} are taken as recorded, since no [start], fix or map locates them"
        stated_m = math.sqrt(np.einsum("kii->k", capture.track.covariances_m2).mean())
        error_m = math.sqrt(sum(pose.var_x_m2 + pose.var_y_m2 for pose in placed) / max(len(placed), 1))
        if error_m > _LOOSE_SIGMAS * stated_m + spacing_m:
            yield f"{name} is placed on the map only to within {error_m:.2g} m; give each robot a [start] or fixes"
    if any(capture.config.sensors != captures[0].config.sensors for capture in captures):
        yield "the robots' [sensors] tables differ, but aligning gives the field sensors one position on all of them"
