"""From several robots' captures to one map, in `fuse`'s result folder."""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
from scipy.spatial import KDTree

from calibration.progress import progress
from calibration.survey.fuse.captures import Capture, ChannelNumbers, Track, find_captures, read_capture
from calibration.survey.fuse.correction import Corrected, correct
from calibration.survey.fuse.report import write_capture_report
from calibration.survey.fuse.samples import OUTSIDE
from calibration.survey.results import Positions, Probes, closing_entries, log_warnings
from calibration.survey.table import read_points
from hostlink.formats.gps.earth import MAX_DISTANCE_M, TangentPlane
from hostlink.formats.results.files import grid_spacing, raster_names, write_field_csv, write_summary
from hostlink.formats.results.geotiff import write_rasters
from hostlink.formats.results.output_kinds import SURVEY_FILES, result_output
from hostlink.model.errors import InputError, printable
from hostlink.model.estimates import Floats, MapSummary
from onboard.field.model.lattice import Lattice
from onboard.field.multichannel import MultiChannelMap
from onboard.field.settings import AreaSettings
from onboard.field.tiles.shelf import TileShelf

TABLE_OPTIONS: dict[str, object] = {
    "--order": 1,
    "--position-sigma": None,
    "--origin": None,
    "--method": "auto",
}  # and their defaults
TABLE_OPTIONS |= {"--value": None, "--log": False, "--column": [], "--where": [], "--nodata": [], "--crs": None}
LEAST_CROSSINGS = 20
CLASH_SPREADS = 0.6  # of a channel's standard deviation; unrelated readings differ by 0.95 of it at the median
CLASH_STEPS = 2.0  # of the change from one sample to the next, so that a noisy channel does not clash


def run(args: argparse.Namespace) -> None:
    started_s = time.perf_counter()
    for option, default in TABLE_OPTIONS.items():
        if getattr(args, option[2:].replace("-", "_")) != default:
            raise InputError(f"{option} applies to a table, not to robots' captures")
    paths, channels = find_captures(args.inputs), ChannelNumbers()
    output = result_output(args.out, [*paths, args.probe, *args.config])
    output.check([*SURVEY_FILES, "positions.csv"])
    names = _names(paths)
    captures = [read_capture(path, name, args.config, channels) for path, name in zip(paths, names, strict=True)]
    area, cautions = _area_over([capture.config.map_area for capture in captures]), list(_config_cautions(captures))
    captures, place = _in_one_frame(captures, movable=not (area.x or area.y))
    lattice = Lattice.from_area(area) if area.bounded else None
    counts = sum((capture.counts for capture in captures), Counter[str]())
    probes = _read_probes(args.probe, list(channels.numbers), lattice, counts) if args.probe else {}
    field, shelf = captures[0].config.field, TileShelf(Path(tempfile.gettempdir()))
    maps = MultiChannelMap(area, field if lattice else msgspec.structs.replace(field, persist=True), None, shelf=shelf)
    for group in channels.groups:
        maps.add(group)

    with output.staged(raster_names(list(channels.numbers)) if place else ()) as folder:
        corrected = (
            Corrected.as_recorded(captures) if args.no_align else correct(captures, args.config, area, channels.numbers)
        )
        tracks, cautions = corrected.tracks, [*cautions, *corrected.cautions]
        fused = _map(maps, tracks, counts)
        robots = [_describe(capture, track) for capture, track in zip(captures, tracks, strict=True)]
        cautions += [*maps.warnings(), *shelf.warnings(), *_clash_cautions(names, tracks, channels, area.spacing)]
        scored = dict(_scores(fused, lattice, probes, counts))
        log_warnings([*cautions, *(f"{what}: {count:,}" for what, count in counts.items())])
        summary = {
            "samples": sum(len(track.times_s) for track in tracks),
            "robots": robots,
            "aligned": corrected.aligned,
            "repaired": corrected.refined,
            "hypotheses": fused.hypotheses,
            "probes": {name: each.scores() for name, each in scored.items()} or None,
            **closing_entries(counts, cautions, started_s, None),
        }
        if place:
            summary |= place.entries() | {"rasters": write_rasters(folder, fused, place)}
        positions = _positions(captures, tracks)
        positions.write(folder / "positions.csv", place)
        write_field_csv(folder / "field.csv", fused)
        write_summary(folder / "summary.json", summary)
        write_capture_report(folder / "report.html", fused, positions, scored, summary)
    for name, each in scored.items():
        print(printable(f"{name}: {each}"))
    print(printable(f"{summary['samples']:,} samples from {', '.join(names)}; wrote {args.out / 'report.html'}"))


def _names(paths: Sequence[Path]) -> list[str]:
    names = [path.resolve().name for path in paths]
    return names if len(set(names)) == len(names) else [str(path) for path in paths]


def _area_over(areas: Sequence[AreaSettings]) -> AreaSettings:
    """One that holds them all, at the finest of their spacings. It has only the bounds that they all have."""
    if len({area.without_origin() for area in areas}) == 1:
        return areas[0]
    ends_m = np.array([area.ranges_m for area in areas])
    x_m, y_m = (
        (float(ends.min()), float(ends.max())) if np.isfinite(ends).all() else None
        for ends in (ends_m[:, 0], ends_m[:, 1])
    )
    return AreaSettings(x_m, y_m, min(area.spacing for area in areas))


def _in_one_frame(captures: list[Capture], movable: bool) -> tuple[list[Capture], TangentPlane | None]:
    """Each robot's first fix may have given it an origin of its own. With no bounds, all move to the first robot's."""
    origins = [origin for capture in captures if (origin := capture.config.map_area.origin)]
    if len(origins) < len(captures) or (len(set(origins)) > 1 and not movable):
        return captures, None
    place, moved = TangentPlane(*origins[0]), []
    for capture, origin in zip(captures, origins, strict=True):
        in_site = capture if origin == origins[0] else replace(capture, site=place)
        positions_m = in_site.to_site(capture.track.positions_m)
        if in_site.site and not np.abs(positions_m).max() <= MAX_DISTANCE_M:
            raise InputError(f"{capture.name}: is too far from {captures[0].name} for them to share a map")
        moved.append(replace(in_site, track=replace(capture.track, positions_m=positions_m)))
    return moved, place


def _config_cautions(captures: Sequence[Capture]) -> Iterator[str]:
    configs = [capture.config for capture in captures]
    if any(config.trend or not config.field.persist for config in configs):
        yield "the robots share no clock, so the field is taken not to change: [trend] and field.persist are ignored"
    if any(config.field != configs[0].field for config in configs):
        yield f"the robots' [field] tables differ, and that of {captures[0].name} is used; choose one with --config"


def _clashes(track: Track, others: Sequence[Track], channel: int, spacing_m: float) -> bool:
    """Whether, where it crosses the others, its readings differ from theirs about as much as unrelated ones would."""
    own, theirs = track.values[:, channel], np.concatenate([other.values[:, channel] for other in others])
    positions_m = np.concatenate([other.positions_m for other in others])[np.isfinite(theirs)]
    own_m, own, theirs = track.positions_m[np.isfinite(own)], own[np.isfinite(own)], theirs[np.isfinite(theirs)]
    gaps_m, nearest = KDTree(positions_m).query(own_m, distance_upper_bound=spacing_m)
    crossing = np.isfinite(gaps_m)
    if crossing.sum() < LEAST_CROSSINGS:
        return False
    difference = np.median(np.abs(own[crossing] - theirs[nearest[crossing]]))
    return bool(difference > max(CLASH_SPREADS * own.std(), CLASH_STEPS * np.median(np.abs(np.diff(own)))))


def _clash_cautions(
    names: Sequence[str], tracks: Sequence[Track], channels: ChannelNumbers, spacing_m: float
) -> Iterator[str]:
    for index, (name, track) in enumerate(zip(names, tracks, strict=True)):
        others = [*tracks[:index], *tracks[index + 1 :]]
        clashing = [
            key for key, number in channels.numbers.items() if others and _clashes(track, others, number, spacing_m)
        ]
        if clashing:
            yield (
                f"where {name} crosses the others' tracks, it disagrees with them on {', '.join(clashing)};"
                " check that every [start] is in one frame, and that the sensors read alike"
            )


def _map(maps: MultiChannelMap, tracks: Sequence[Track], counts: Counter[str]) -> MapSummary:
    """Track by track, as each robot drove, so that the map's window seldom has far to move."""
    samples = [
        row for track in tracks for row in zip(track.positions_m, track.covariances_m2, track.values, strict=True)
    ]
    for position_m, covariance_m2, values in progress(samples, "mapping"):
        if maps.covers(position_m):
            maps.write(position_m, covariance_m2, values)
        else:
            counts[OUTSIDE] += 1
    if counts[OUTSIDE] == len(samples):
        raise InputError(f"area: all {len(samples):,} samples lie outside it")
    maps.flush()
    counts.update(maps.counts)
    return maps.snapshot().summary()


def _describe(capture: Capture, track: Track) -> dict[str, str | float]:
    def rms_m(variances_m2: Floats) -> float:
        return float(np.sqrt(np.sum(variances_m2) / len(track.times_s)))

    return {
        "name": capture.name,
        "samples": len(track.times_s),
        "stated_error_m": rms_m(np.einsum("kii", capture.track.covariances_m2)),
        "moved_m": rms_m((track.positions_m - capture.track.positions_m) ** 2),
        "remaining_error_m": rms_m(np.einsum("kii", track.covariances_m2)),
    }


def _positions(captures: Sequence[Capture], tracks: Sequence[Track]) -> Positions:
    labels = {
        "robot": [capture.name for capture in captures for _ in capture.track.times_s],
        "t": np.concatenate([track.times_s for track in tracks]).tolist(),
    }
    return Positions(
        labels,
        np.concatenate([capture.track.positions_m for capture in captures]),
        np.concatenate([track.positions_m for track in tracks]),
        np.concatenate([track.covariances_m2 for track in tracks]),
    )


def _read_probes(
    path: Path, names: Sequence[str], lattice: Lattice | None, counts: Counter[str]
) -> dict[str, tuple[Floats, Floats]]:
    """Positions and values, for each channel that has a column."""
    columns, points_m = read_points(path, None, optional=names)
    inside = np.array([lattice is None or lattice.contains(*point) for point in points_m])
    rows = {name: inside & np.isfinite(columns[name]) for name in names if name in columns}
    if not any(chosen.any() for chosen in rows.values()):
        raise InputError(f"{path}: no probe within the area has a column for any of {', '.join(names)}")
    if not inside.all():
        counts["probes outside the area"] = int(np.sum(~inside))
    return {name: (points_m[chosen], columns[name][chosen]) for name, chosen in rows.items() if chosen.any()}


def _scores(
    fused: MapSummary, lattice: Lattice | None, probes: Mapping[str, tuple[Floats, Floats]], counts: Counter[str]
) -> Iterator[tuple[str, Probes]]:
    spacing_m = grid_spacing(fused.x_m, fused.y_m)
    lattice = lattice or Lattice((fused.x_m[0], fused.y_m[0]), spacing_m, len(fused.x_m), len(fused.y_m))
    for channel, name in enumerate(fused.channels):
        if name not in probes:
            continue
        points_m, values = probes[name]
        mean, sd = (lattice.interpolate(layers[channel], points_m) for layers in (fused.mean, fused.sd))
        mapped = lattice.contains_all(points_m) & np.isfinite(mean)
        if not mapped.all():
            counts[f"probes of {name} on unmapped ground"] = int(np.sum(~mapped))
        if mapped.any():
            noise = sum(each.weight * each.noise for each in fused.hypotheses[name])
            yield name, Probes(values[mapped], mean[mapped], sd[mapped], noise)
