"""`fieldslap calibrate visual`."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from calibration.fits.inputs import Recorded, check_moved, names, spread_along
from calibration.fits.mirror.command import settled_mirror
from calibration.fits.results import CalibrationResult, Comparison, Number, rounded
from calibration.fits.visual.learn import Learnt, Split, blocked_split, errors_of, learn, predict, random_split, rms
from calibration.fits.visual.map import MAP_VERSION, FeatureMaps, Header, Location, VisualMap
from calibration.fits.visual.views import MOST_VIEWS, KnownViews
from calibration.progress import progress
from hostlink.formats.common.settings import to_tables
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.report import plots
from onboard.field.model.lattice import Indices
from onboard.field.settings import MAX_CHANNELS
from onboard.vision.alignment import as_view
from onboard.vision.features import FeatureExtractor
from onboard.vision.mask import configured_mask
from onboard.vision.settings import PROPERTY_COUNTS, FeatureSettings, MirrorSettings, MixSettings

BLOCK_S = 3.0
LEAST_FRAMES, MOST_FRAMES = 40, 50_000
LEAST_HELD_OUT = 4
UNFAMILIAR = 2.0  # times the misfit that nine held-out frames in ten stay under
LIKENESS_SHARE = 0.75  # of the held-out frames' usual likeness to a stored view, which a familiar image must have


def calibrate(drives: Sequence[Recorded], args: argparse.Namespace) -> CalibrationResult:
    if not 1 <= args.count <= MAX_CHANNELS:
        raise InputError(f"--count {args.count}: must be from 1 to {MAX_CHANNELS}")
    if args.channels < 1 or (args.block is not None and args.block < 1):
        raise InputError("--channels and --block must be 1 or more")
    mirror = settled_mirror(drives)
    kinds = [args.features, *(kind for kind in PROPERTY_COUNTS if args.compare and kind != args.features)]
    wanted = {kind: _property_settings(drives[0].config.features, kind, args.count) for kind in kinds}
    sources, times_s, points_m, properties, views = _read(drives, args.against, mirror, list(wanted.values()))
    check_moved(drives, points_m)
    split, how = _split(drives, times_s, args)
    models = {kind: learn(each, points_m, split, args.count) for kind, each in zip(kinds, properties, strict=True)}
    model, settings = models[args.features], wanted[args.features]

    selected = model.selected
    tested = model.locate(model.split.test, selected)
    errors_m = errors_of(tested, points_m[model.split.test])
    channels = model.mappable[: args.channels]
    tables = {"mirror": to_tables(mirror), "features": to_tables(_mixed(settings, model, channels))}
    numbers = {
        f"position RMSE on the {name} frames": _rmse(model, frames)
        for name, frames in (("test", model.split.test), ("validation", model.split.validation))
    }
    result = CalibrationResult(tables, numbers, [_comparison(models, args.count)], details=_hyperparameters(model))
    result.attachments[".npz"] = _final_map(model, mirror, settings, views).encode()
    result.notes += [
        "These errors are for frames of the same drive. On another visit the robot is on another line, in other light, "
        "and the error is often several times as large.",
        f"{len(split.learning)} frames were learnt from, {len(model.split.validation)} selected the features and "
        f"{len(errors_m)} tested them, split {how}. Positions are from {sources}.",
        f"{args.out.with_suffix('.npz').name} is the map for `fieldslap locate`: the {len(selected)} selected "
        f"features, mapped again from all frames. The {len(channels)} that map best become the robot's channels.",
    ]
    if rms(errors_m) > 0.5 * np.sqrt(points_m.var(axis=0).sum()):
        result.warnings.append(
            "These features say little about the position. Check the ring with `fieldslap calibrate mirror`, and "
            "drive the floor in close lanes, so that each place is seen on more than one pass."
        )
    result.figures += [
        (_errors_figure(model, tested), "Test frames, and the error as features are dropped."),
        (
            _features_figure(model.maps.only(channels), channels),
            "The first channels over the floor, with a reading's standard deviation below.",
        ),
    ]
    return result


def _property_settings(configured: FeatureSettings, kind: str, count: int) -> FeatureSettings:
    """Harmonics fade, so the first are the best. Of the other kinds, whitening keeps the strongest mixtures."""
    total = count if kind == "fft" else PROPERTY_COUNTS[kind]
    return FeatureSettings(tuple(f"{kind}{index + 1}" for index in range(total)), configured.normalise, False)


def _read(
    drives: Sequence[Recorded], against: Any, mirror: MirrorSettings, wanted: Sequence[FeatureSettings]
) -> tuple[str, Floats, Floats, list[Floats], NDArray[np.uint8]]:
    """Where the positions came from; and each placed frame's time, position, properties of each kind, and view."""
    extractors = [FeatureExtractor(mirror, settings) for settings in wanted]
    sources: dict[str, None] = {}
    times_s: list[float] = []
    points_m, rows, views = [], [], []
    for drive in drives:
        reference = drive.positions(against)
        first = len(times_s)
        for frame in progress(drive.frames(), "reading frames"):
            with drive.skipping_if_bad(frame):
                rows.append([extractor.extract(frame.image) for extractor in extractors])
                times_s.append(frame.time_s)
                views.append(as_view(np.asarray(extractors[0].grey)))
            if len(rows) > MOST_FRAMES:
                raise InputError(f"{names(drives)}: more than the limit of {MOST_FRAMES:,} frames for a visual map")
        sources[reference.source] = None
        points_m.append(drive.placed(reference, np.array(times_s[first:]), "frames"))
    known = np.isfinite(np.vstack(points_m)[:, 0])
    if known.sum() < LEAST_FRAMES:
        raise InputError(
            f"{names(drives)}: {known.sum()} frames have a position, where {LEAST_FRAMES} or more are needed; "
            "drive the floor in lanes for a minute or two, with the frames and positions on one clock"
        )
    properties = [np.array(kind)[known] for kind in zip(*rows, strict=True)]
    if any(np.ptp(each, axis=0).max() < 1e-9 for each in properties):
        raise InputError(f"{names(drives)}: every frame is the same; the camera may have frozen")
    return (
        " and ".join(sources),
        np.array(times_s)[known],
        np.vstack(points_m)[known],
        properties,
        np.array(views)[known],
    )


def _split(drives: Sequence[Recorded], times_s: Floats, args: argparse.Namespace) -> tuple[Split, str]:
    if args.split == "random":
        return random_split(len(times_s)), "at random, which flatters, since neighbouring frames leak"
    period_s = max(float(np.median(np.diff(times_s))), 1e-3)
    block = args.block or int(np.clip(round(BLOCK_S / period_s), 1, len(times_s) // 8))
    split = blocked_split(len(times_s), block)
    if len(split.test) < LEAST_HELD_OUT:
        raise InputError(
            f"{names(drives)}: {len(times_s)} frames are too few for eight blocks of {block}; drive further"
        )
    return split, f"in blocks of {block}"


def _final_map(model: Learnt, mirror: MirrorSettings, settings: FeatureSettings, views: NDArray[np.uint8]) -> VisualMap:
    """From all frames, with the sigma and the test of familiarity set on those that were held out."""
    selected, grid = model.selected, model.maps.grid
    held_out = np.concatenate([model.split.validation, model.split.test])

    def known_views(frames: Indices) -> KnownViews:
        kept = frames[spread_along(model.points_m[frames], MOST_VIEWS)]
        return KnownViews(views[kept], model.points_m[kept], configured_mask(mirror))

    best = np.array(list(map(known_views(model.split.learning).best, views[held_out])))
    apart_m, usual_likeness = np.hypot(*(best[:, :2] - model.points_m[held_out]).T), float(np.median(best[:, 2]))
    view_sigma_m, learnt = max(float(np.quantile(apart_m, 0.9)), grid.spacing_m), model.maps.only(selected)
    locations = [
        learnt.locate(features[selected], near=(x_m, y_m, view_sigma_m))
        for features, (x_m, y_m, _) in zip(model.features[held_out], best, strict=True)
    ]
    sigmas = errors_of(locations, model.points_m[held_out]) / [location.sigma_m for location in locations]
    maps = predict(grid, model.points_m, model.features[:, selected], model.hyperparameters[selected])
    on_track = float(np.median(maps.variances[:, grid.nearest(model.points_m[held_out])].mean(axis=0)))
    header = Header(
        MAP_VERSION,
        mirror,
        _mixed(settings, model, selected),
        origin_m=(float(grid.x_m[0]), float(grid.y_m[0])),
        spacing_m=grid.spacing_m,
        widening=max(float(np.quantile(sigmas, 0.95)) / plots.SIGMAS_95, 1.0),
        worst_misfit=UNFAMILIAR * max(float(np.quantile([location.misfit for location in locations], 0.9)), 1.0),
        worst_variance=max((on_track + 1) / 2, 1.2 * on_track),
        view_sigma_m=view_sigma_m,
        usual_likeness=usual_likeness,
        least_likeness=LIKENESS_SHARE * usual_likeness,
    )
    shape = (len(selected), len(grid.y_m), len(grid.x_m))
    return VisualMap(
        header, maps.means.reshape(shape), maps.variances.reshape(shape), known_views(np.arange(len(views)))
    )


def _name(feature: int) -> str:
    return f"visual{feature + 1}"


def _mixed(settings: FeatureSettings, model: Learnt, features: Sequence[int]) -> FeatureSettings:
    weights = {_name(index): [rounded(each, 8) for each in model.whitening.weights[index]] for index in features}
    mix = MixSettings(list(settings.channels), [rounded(mean, 8) for mean in model.whitening.means], weights)
    return FeatureSettings(tuple(weights), settings.normalise, False, mix)


def _rmse(model: Learnt, frames: Indices) -> Number:
    """Its deviation is by resampling whole blocks, since the errors of neighbouring frames go together."""
    errors_m = errors_of(model.locate(frames, model.selected), model.points_m[frames])
    gaps = np.diff(frames)
    blocks = np.split(errors_m, np.flatnonzero(gaps > gaps.min()) + 1)
    blocks = blocks if len(blocks) > 2 else np.array_split(errors_m, LEAST_HELD_OUT)
    draws = np.random.default_rng(0).integers(len(blocks), size=(200, len(blocks)))
    resampled = [rms(np.concatenate([blocks[index] for index in draw])) for draw in draws]
    return Number(rms(errors_m), float(np.std(resampled)), "m")


def _comparison(models: dict[str, Learnt], count: int) -> Comparison:
    """The thesis's Table 3.2."""
    half = max(count // 2, 1)
    rows: list[Any] = []
    for kind, model in models.items():
        every = sorted(model.ranking)
        subsets = (every, every[:half], model.ranking[:half], model.selected)
        errors_m = [model.rmse(model.split.test, features) for features in subsets]
        rows.append([kind, model.nearest_neighbour_rmse(), *errors_m, f"{len(model.selected)} of {len(every)}"])
    header = ("features", "nearest neighbour", "all", f"strongest {half}", f"best {half}", "selected", "count")
    return Comparison("Position RMSE on the test frames (m)", header, rows)


def _hyperparameters(model: Learnt) -> dict[str, Number]:
    numbers = {}
    for feature in model.selected:
        values = model.hyperparameters[feature]
        deviations = values * model.process.log_sd(values)
        for key, value, sd in zip(("sigma", "noise", "x length", "y length"), values, deviations, strict=True):
            numbers[f"{_name(feature)} {key}"] = Number(value, sd, "m" if "length" in key else "")
    return numbers


def _errors_figure(model: Learnt, tested: list[Location]) -> Figure:
    figure, (floor, selection) = plots.new_figure(1, 2, (10.0, 4.2))
    known, found = model.points_m[model.split.test], np.array([location[:2] for location in tested])
    floor.plot(*model.points_m[model.split.learning].T, ".", color=plots.GREY, markersize=2, label="learnt from")
    floor.add_collection(LineCollection(list(np.stack([known, found], axis=1)), colors=plots.ORANGE, linewidths=0.7))
    floor.plot(*known.T, ".", color=plots.BLUE, markersize=4, label="test frame")
    floor.plot(*found.T, "+", color=plots.ORANGE, markersize=4, label="located")
    floor.set_title("Floor")
    floor.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
    plots.floor_axes(floor)
    counts = np.arange(1, len(model.ranking) + 1)
    selection.plot(counts, model.validation_errors_m, color=plots.GREY, label="validation, under the whole likelihood")
    for label, frames in (("test", model.split.test), ("validation", model.split.validation)):
        selection.plot(counts, [model.rmse(frames, model.ranking[:count]) for count in counts], label=label)
    selection.axvline(len(model.selected), color=plots.GREY, linestyle=":", label="selected")
    selection.set(title="Backward selection", xlabel="features kept", ylabel="RMSE (m)", ylim=(0, None))
    selection.legend(loc="center right", frameon=True)
    return figure


def _features_figure(maps: FeatureMaps, channels: Sequence[int]) -> Figure:
    shown, grid = channels[:3], maps.grid
    figure, panels = plots.new_figure(2, len(shown), (3.4 * len(shown), 5.8), squeeze=False)
    for row, feature in enumerate(shown):
        mean, variance = (each[row].reshape(len(grid.y_m), -1).astype(float) for each in (maps.means, maps.variances))
        plots.draw_field(panels[0, row], grid.x_m, grid.y_m, mean, "mean")
        plots.draw_field(panels[1, row], grid.x_m, grid.y_m, np.sqrt(variance), "standard deviation", plots.SD_COLOURS)
        panels[0, row].set_title(_name(feature))
    return figure
