"""The final map: the robot's own field code, given each sample at its refined position."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from calibration.refine.choice import Solution
from calibration.refine.drive import Flags
from calibration.refine.smoother import Smoother, TrackFit
from hostlink.model.estimates import Floats
from onboard.config import Config
from onboard.field.model.lattice import Indices
from onboard.field.multichannel import MultiChannelMap
from onboard.localisation.samples.map_writer import OUTSIDE
from onboard.localisation.samples.shared_error import unshared
from onboard.localisation.samples.site_map import SiteMap, SiteSamples, SiteViews
from onboard.localisation.samples.store import BREAK_CELLS
from onboard.localisation.search.relocaliser import WHILE_LOST
from onboard.localisation.tuning import CLONES
from onboard.maths.se2 import as_pairs

_GROUND_CLONES = CLONES * 3 // 4  # the rest are for the robot that goes on from it


class Mapped(NamedTuple):
    samples: SiteSamples  # their clones are not known yet
    moments: Indices
    covariances_m2: Floats


def make_map(
    smoother: Smoother, solution: Solution, site: SiteMap, config: Config
) -> tuple[MultiChannelMap, Counter[str]]:
    """The map, and what was left out of it. It has the samples of any map that the drive began on, too."""
    drive, maps = smoother.drive, MultiChannelMap(config.map_area, config.field, config.trend)
    for group in drive.channels.groups:
        maps.add(group)
    samples, _, covariances_m2 = _mapped(smoother, solution)
    if saved := _saved(smoother):
        samples = saved.samples.then(samples)
        covariances_m2 = np.concatenate([saved.position_covariances_m2()[saved.samples.clones], covariances_m2])
    current = drive.samples["epoch"] == drive.epoch
    counts = Counter({WHILE_LOST: int(np.sum(current & ~_is_mapped(smoother)))})
    places_m = np.column_stack([samples.poses[:, :2], covariances_m2.reshape(-1, 4)[:, [0, 1, 3]]])
    traces_m2 = site.covariance[::3, ::3] + site.covariance[1::3, 1::3]
    shares = unshared(traces_m2, site.samples.clones, places_m, smoother.spacing_m)
    values, inside = samples.room_values(drive.channels.vectors), []
    for row in range(len(values)):
        if maps.covers(places_m[row, :2]):
            maps.put(
                maps.table.size, samples.numbers[row], samples.clocks_s[row], places_m[row], shares[row], values[row]
            )
            inside.append(row)
    counts[OUTSIDE] = len(values) - len(inside)
    shifts_m = smoother.samples.shifts_m(solution.state, _is_mapped(smoother), with_saved=saved is not None)
    maps.table.shift(slice(len(inside)), {channel: each_m[inside] for channel, each_m in shifts_m.items()})
    maps.flush()
    return maps, counts + maps.counts


def make_site_map(smoother: Smoother, solution: Solution, view_places: Indices, views: NDArray[np.uint8]) -> SiteMap:
    """For the map file. `view_places` are the stored views' among the drive's `views`."""
    drive, chain, saved = smoother.drive, smoother.chain, _saved(smoother)
    samples, moments, _ = _mapped(smoother, solution)
    seen = drive.views[view_places]
    kept = drive.placed()[seen["moment"]] & (len(moments) > 0)
    seen, (track_m, headings_rad) = seen[kept], chain.track(solution.state)
    count = min(_GROUND_CLONES // (2 if saved else 1), len(moments))
    chosen = np.unique(moments[(2 * np.arange(count) + 1) * len(moments) // max(2 * count, 1)])
    nodes, pieces = chain.node_of(chosen), drive.pieces()

    def clones_at(at: Indices) -> Indices:
        """The nearest in time, of the same stretch of odometry if it has one."""
        gaps = np.abs(at[:, None] - chosen) + len(pieces) * (pieces[at, None] != pieces[chosen])
        return np.asarray(gaps.argmin(axis=1)) if len(at) else np.zeros(0, np.int64)

    view_poses = np.column_stack([as_pairs(track_m[seen["moment"]]), headings_rad[seen["moment"]] + seen["offset_rad"]])
    # The solution's deviations allow for more than the curvature at its peak, which gives only the correlations.
    sigmas = np.sqrt(solution.covariances[nodes].diagonal(axis1=1, axis2=2).ravel())
    fit = TrackFit(solution.state, solution.hyper if solution.field_share > 0.5 else {})
    ground = SiteMap(
        replace(samples, clones=clones_at(moments)),
        SiteViews(view_poses, clones_at(seen["moment"]), seen["variance_rad2"].copy(), views[kept]),
        chain.poses(solution.state)[nodes],
        _positive(sigmas[:, None] * smoother.correlations(fit, nodes) * sigmas),
        as_pairs(smoother.samples.hard_irons(solution.state)),
    )
    return _joined(saved.with_clones(_GROUND_CLONES // 2), ground) if saved else ground


def _saved(smoother: Smoother) -> SiteMap | None:
    """The map that the drive began on, unless it was reset."""
    return None if smoother.drive.epoch else smoother.drive.saved


def _is_mapped(smoother: Smoother) -> Flags:
    drive = smoother.drive
    return np.asarray((drive.samples["epoch"] == drive.epoch) & drive.placed()[drive.samples["moment"]])


def _mapped(smoother: Smoother, solution: Solution) -> Mapped:
    """The drive's own samples. Their numbers, clocks and distances go on from any saved map's."""
    drive, chosen = smoother.drive, _is_mapped(smoother)
    rows, saved = drive.samples[chosen], _saved(smoother)
    places_m, headings_rad = smoother.samples.places(solution.state, chosen)
    values = smoother.samples.room_values(solution.state, chosen, turned=False)
    breaks = np.diff(drive.pieces()[rows["moment"]], prepend=-1) != 0
    steps_m = np.where(breaks, BREAK_CELLS * smoother.spacing_m, np.abs(np.diff(places_m, prepend=places_m[:1])))
    counted = [1 + np.arange(len(rows)), np.cumsum(steps_m), drive.clock_s[rows["moment"]]]
    if saved:
        before = saved.samples.numbers, saved.samples.along_m, saved.samples.clocks_s
        counted = [own + earlier.max() for own, earlier in zip(counted, before, strict=True)]
    poses = np.column_stack([as_pairs(places_m), headings_rad])
    samples = SiteSamples(poses, np.zeros(len(rows), np.int64), np.zeros(len(rows)), values, *counted)
    return Mapped(samples, rows["moment"], smoother.chain.covariances(solution.covariances, rows["moment"])[:, :2, :2])


def _joined(saved: SiteMap, own: SiteMap) -> SiteMap:
    """Each of the drive's clones shares the position error of the saved map's nearest, and has the rest to itself."""
    first = len(saved.clone_poses)
    follows = np.zeros((len(own.clone_poses), 3, first, 3))
    follows[np.arange(len(follows)), :2, saved.nearest_clones(own.clone_poses[:, :2]), :2] = np.eye(2)
    both = np.vstack([np.eye(3 * first), follows.reshape(-1, 3 * first)])
    covariance = both @ saved.covariance @ both.T
    rest = _positive(own.covariance - covariance[3 * first :, 3 * first :])
    return SiteMap(
        saved.samples.then(replace(own.samples, clones=own.samples.clones + first)),
        saved.views.then(replace(own.views, clones=own.views.clones + first)),
        np.vstack([saved.clone_poses, own.clone_poses]),
        covariance + block_diag(0 * saved.covariance, rest),
        own.hard_irons,
    )


def _positive(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray((directions * np.maximum(variances, 0.0)) @ directions.T)
