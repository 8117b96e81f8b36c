"""Making a map fit another config. The samples are the truth, so it keeps every reading that still means the same."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from hostlink.formats.common.settings import parse
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.config import Config
from onboard.engine.state import STATE_VERSION, StateMismatch, learnt_arrays, saved_site_map, up_to_date
from onboard.field.multichannel import MAX_CHANNELS, Group
from onboard.frontend.vectors import fit_hard_iron
from onboard.localisation import tuning
from onboard.localisation.samples.site_map import SiteMap, SiteSamples, no_views
from onboard.localisation.samples.store import UNBROKEN_CELLS, sample_capacity
from onboard.maths.se2 import as_points, wrap_all
from onboard.saved_map.file import SavedMap

_DESCRIBED_TABLES = ("area", "features", "mirror", "vectors")


def map_of_checkpoint(arrays: Mapping[str, NDArray]) -> SavedMap:
    """With the tables that it was made with, and no lattices. StateMismatch if its samples cannot be read."""
    try:
        about = json.loads(arrays["about"].tobytes())
        if about["version"] > STATE_VERSION:
            raise ValueError(f"it was saved by a newer fieldslap, as version {about['version']}")
        state, groups = up_to_date(arrays), [tuple(group) for group in about["groups"]]
        tables = {name: table for name in _DESCRIBED_TABLES if (table := about.get(f"[{name}]"))}
        config = parse(tables, Config, "its config")
        return SavedMap(
            config, groups, saved_site_map(state, groups, config), learnt_arrays(state), {}, "the checkpoint"
        )
    except KeyError as error:
        raise StateMismatch(f"it lacks {error.args[0]}") from error
    except (ValueError, TypeError, IndexError, MemoryError, InputError) as error:
        raise StateMismatch(str(error)) from error


def converted(saved: SavedMap, config: Config, earlier: Sequence[SavedMap] = ()) -> SavedMap:
    """The map for an engine with this config. What it lacks is taken from the `earlier` maps that it was made from."""
    maps = [saved, *earlier]
    groups = _within_limit(list(dict.fromkeys(group for each in maps for group in _groups_for(each, config))))
    channels = [name for group in groups for name in group]
    ground = _ground_for(saved, config, channels)
    for each in earlier:
        ground = _joined(ground, _ground_for(each, config, channels))
    ground = _within_capacity(ground, config).with_clones(tuning.CLONES)

    learnt = {}
    if same_camera := [each for each in maps if each.config.mirror == config.mirror]:
        learnt = {name: array for name, array in same_camera[0].learnt.items() if not name.startswith("channels/")}
    learnt |= {name: array for name, array in saved.learnt.items() if name == "robot"}
    model = (saved.channels, saved.config.vector_channels, saved.config.map_area.spacing)
    if not earlier and model == (channels, config.vector_channels, config.map_area.spacing):
        learnt |= {name: array for name, array in saved.learnt.items() if name.startswith("channels/")}
    return SavedMap(config, groups, ground, learnt, {}, saved.name)


def lost_channels(saved: SavedMap, config: Config) -> list[str]:
    """Those with readings that mean nothing under this config."""
    kept = {name for group in _groups_for(saved, config) for name in group}
    return [name for name, count in saved.reading_counts().items() if count and name not in kept]


def is_lossless(saved: SavedMap, result: SavedMap) -> bool:
    """Whether what `converted` gave holds every reading of one of the maps that it was given."""
    read = np.isfinite(saved.ground.samples.values).any(axis=1)
    held = np.isin(saved.sample_keys()[read], result.sample_keys()).all()
    return bool(held) and not lost_channels(saved, result.config)


def shifted(saved: SavedMap, by_m: tuple[float, float]) -> SavedMap:
    """The same ground, in a frame with another origin. The lattices have to be made again."""
    ground, step = saved.ground, np.array([*by_m, 0.0])
    samples = replace(ground.samples, poses=ground.samples.poses + step)
    views = replace(ground.views, poses=ground.views.poses + step)
    ground = replace(ground, samples=samples, views=views, clone_poses=ground.clone_poses + step)
    return replace(saved, ground=ground, lattices={})


def _groups_for(saved: SavedMap, config: Config) -> list[Group]:
    """A camera's channels are mapped together, so they only stay if every one that is now wanted was read before."""
    own, groups = saved.config, []
    for group in saved.groups:
        if group != own.features.channels:
            groups.append(group)
        elif all(name in group and _feature(own, name) == _feature(config, name) for name in config.features.channels):
            groups.append(config.features.channels)
    return groups


def _feature(config: Config, name: str) -> object:
    """All that a camera channel's value depends on."""
    features, mix = config.features, config.features.mix
    mixed = (mix.properties, mix.means, mix.weights[name]) if mix and name in mix.weights else None
    return config.mirror, features.normalise, features.learn_mask, mixed


def _within_limit(groups: list[Group]) -> list[Group]:
    return [
        group
        for group, end in zip(groups, np.cumsum([len(each) for each in groups]), strict=True)
        if end <= MAX_CHANNELS
    ]


def _ground_for(saved: SavedMap, config: Config, channels: list[str]) -> SiteMap:
    """With these channels in this order, and without the samples that have a value for none."""
    ground, own = saved.ground, saved.channels
    values = np.full((len(ground.samples.poses), len(channels)), np.nan)
    for name in {name for group in _groups_for(saved, config) for name in group} & set(channels):
        values[:, channels.index(name)] = ground.samples.values[:, own.index(name)]
    irons = dict(zip(saved.config.vector_channels, as_points(ground.hard_irons).tolist(), strict=True))
    order, lags_rad = np.argsort(ground.samples.along_m), _lags_rad(ground.samples, saved.config.map_area.spacing)
    for pair, iron in irons.items():
        if pair not in config.vector_channels and set(pair) <= set(channels):
            x, y = map(channels.index, pair)
            read = (values[:, x] + 1j * values[:, y]) * np.exp(1j * lags_rad) + iron
            values[:, x], values[:, y] = read.real, read.imag
    for pair in config.vector_channels:
        if pair not in irons and set(pair) <= set(channels):
            x, y = map(channels.index, pair)
            read, turns = values[:, x] + 1j * values[:, y], np.exp(1j * (ground.samples.poses[:, 2] - lags_rad))
            irons[pair] = fit_hard_iron((turns * read)[order], turns[order])
            vector = (read - irons[pair]) * np.exp(-1j * lags_rad)
            values[:, x], values[:, y] = vector.real, vector.imag
    hard_irons = np.array([irons.get(pair, 0) for pair in config.vector_channels], complex)
    return replace(
        ground,
        samples=replace(ground.samples, values=values).only(np.flatnonzero(np.isfinite(values).any(axis=1))),
        views=ground.views if saved.config.mirror == config.mirror else no_views(),
        hard_irons=np.column_stack([hard_irons.real, hard_irons.imag]),
    )


def _lags_rad(samples: SiteSamples, spacing_m: float) -> Floats:
    """Half of the turn in each sample's stride: a plain channel's value is of its middle, and a vector of its end."""
    order, lags_rad = np.argsort(samples.along_m), np.zeros(len(samples.along_m))
    joined = np.diff(samples.along_m[order]) < UNBROKEN_CELLS * spacing_m
    lags_rad[order[1:]] = wrap_all(np.diff(samples.poses[order, 2])) / 2 * joined
    return lags_rad


def _joined(ground: SiteMap, earlier: SiteMap) -> SiteMap:
    """With the earlier map's readings, samples and views where it has none of its own."""
    own, other = ground.samples, earlier.samples
    _, own_rows, other_rows = np.intersect1d(SavedMap.keys_of(own), SavedMap.keys_of(other), return_indices=True)
    values = own.values.copy()
    values[own_rows] = np.where(np.isnan(values[own_rows]), other.values[other_rows], values[own_rows])
    added = other.only(np.setdiff1d(np.arange(len(other.poses)), other_rows))
    views = no_views() if len(ground.views.poses) else earlier.views
    if len(own_rows):  # one track, whose later corrections are in the newer clones
        heirs = ground.nearest_clones(earlier.clone_poses[:, :2])
    else:
        heirs = len(ground.clone_poses) + np.arange(len(earlier.clone_poses))
        clone_poses = np.concatenate([ground.clone_poses, earlier.clone_poses])
        covariance = scipy.linalg.block_diag(ground.covariance, earlier.covariance)
        ground = replace(ground, clone_poses=clone_poses, covariance=covariance)
    numbers = own.numbers + (added.numbers.max() + 1 if np.isin(added.numbers, own.numbers).any() else 0)
    samples = replace(added, clones=heirs[added.clones]).then(replace(own, values=values, numbers=numbers))
    return replace(ground, samples=samples, views=ground.views.then(replace(views, clones=heirs[views.clones])))


def _within_capacity(ground: SiteMap, config: Config) -> SiteMap:
    """If there is no room for all the samples, those outside the area go first."""
    samples, capacity = ground.samples, sample_capacity(config.map_area)
    if len(samples.poses) > capacity and config.map_area.boundary == "free":
        low_m, high_m = np.transpose(config.map_area.ranges_m)
        inside = ((samples.poses[:, :2] >= low_m) & (samples.poses[:, :2] <= high_m)).all(axis=1)
        samples = samples.only(np.flatnonzero(inside))
    return replace(ground, samples=samples.at_most(capacity))
