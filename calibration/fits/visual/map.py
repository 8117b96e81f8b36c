"""The learnt visual map, and finding a new image on it (thesis, Algorithm 2)."""

import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from calibration.fits.visual.views import MOST_VIEWS, KnownViews
from hostlink.formats.common.settings import Finite, Positive, Table
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.vision.alignment import as_view
from onboard.vision.features import FeatureExtractor
from onboard.vision.mask import configured_mask
from onboard.vision.settings import FeatureSettings, MirrorSettings
from onboard.vision.unwrap import COLUMNS, ROWS

Singles = NDArray[np.float32]

MAP_VERSION = 2  # version 1 has no views
MAX_MAP_BYTES = 32 << 20
TEMPERATURE = 2.0  # features err together, so their product of likelihoods is too sharp to take a mean under


@dataclass(frozen=True)
class Grid:
    """The places where the likelihood is evaluated. Place `row * len(x_m) + column` is at that x and y."""

    x_m: Floats
    y_m: Floats

    @property
    def spacing_m(self) -> float:
        return float(self.x_m[1] - self.x_m[0])

    def squared_distances(self, x_m: float, y_m: float) -> Floats:
        """From a point to every place."""
        return np.add.outer((self.y_m - y_m) ** 2, (self.x_m - x_m) ** 2).ravel()

    def nearest(self, points_m: Floats) -> list[int]:
        """The place of each point."""
        return [int(self.squared_distances(*point).argmin()) for point in points_m]


class Location(NamedTuple):
    x_m: float
    y_m: float
    sigma_m: float  # of each coordinate
    misfit: float  # the features' mean squared error there, in their own deviations: about 1 if they match
    variance: float  # the maps' mean variance there: about 1 on ground that was never seen
    log_likelihood: Singles  # (y, x), less its peak
    likeness: float = 1.0  # to the most similar stored view


def weights_of(log_likelihood: Singles) -> Singles:
    """The likelihood along the last axis, flattened by TEMPERATURE, with 1 at its peak."""
    scaled = (log_likelihood - log_likelihood.max(axis=-1, keepdims=True)) * np.float32(1 / TEMPERATURE)
    return np.exp(np.maximum(scaled, -30, out=scaled), out=scaled)


class FeatureMaps:
    """Each feature's predictive mean and variance, noise included, as (features, places)."""

    def __init__(self, grid: Grid, means: Singles, variances: Singles) -> None:
        self.grid, self.means, self.variances = grid, means, variances
        # Eq. 3.11 summed over features is a quadratic in them, so a query is one product of a vector and a matrix.
        constant = np.sum(means**2 / variances + np.log(variances), axis=0, keepdims=True)
        self._quadratic = np.vstack([-0.5 / variances, means / variances, -0.5 * constant])

    def only(self, features: list[int]) -> "FeatureMaps":
        return FeatureMaps(self.grid, self.means[features], self.variances[features])

    def locate(
        self, features: Floats, widening: float = 1.0, near: tuple[float, float, float] | None = None
    ) -> Location:
        """Eq. 3.12, between the places. The sigma is the likelihood's spread about its peak, times `widening`.

        `near` is the x, y and deviation of a Gaussian prior.
        """
        grid = self.grid
        scores = np.concatenate([features**2, features, [1.0]]).astype(np.float32) @ self._quadratic
        if near:
            scores -= grid.squared_distances(*near[:2]) * (TEMPERATURE / (2 * near[2] ** 2))
        peak = int(scores.argmax())
        row, column = divmod(peak, len(grid.x_m))
        scores = (scores - scores[peak]).reshape(len(grid.y_m), -1)
        x_m = float(grid.x_m[column]) + grid.spacing_m * _peak_offset(scores[row], column)
        y_m = float(grid.y_m[row]) + grid.spacing_m * _peak_offset(scores[:, column], row)
        weights = weights_of(scores.ravel())
        spread_m2 = weights @ grid.squared_distances(x_m, y_m) / weights.sum()
        misfit = float(np.mean((features - self.means[:, peak]) ** 2 / self.variances[:, peak]))
        sigma_m = widening * math.sqrt(spread_m2 / 2 + grid.spacing_m**2 / 12)
        return Location(x_m, y_m, sigma_m, misfit, float(self.variances[:, peak].mean()), scores)


def _peak_offset(line: Singles, peak: int) -> float:
    """In places, by a parabola through the peak and its neighbours."""
    if not 0 < peak < len(line) - 1:
        return 0.0
    before, after = float(line[peak - 1]), float(line[peak + 1])
    return 0.5 * (before - after) / min(before + after, -1e-9)


class Header(Table, frozen=True):
    version: int
    mirror: MirrorSettings
    features: FeatureSettings
    origin_m: tuple[Finite, Finite]
    spacing_m: Positive
    widening: Positive  # of the sigma, so that it is honest on frames that were held out
    worst_misfit: Positive  # past it, an image is unlike any that was seen
    worst_variance: Positive  # past it, a place is unmapped, and so matches any image tolerably
    view_sigma_m: Positive = 1.0  # of a frame's place about that of the most similar stored view
    usual_likeness: Finite = 1.0  # to that view, on the frames that were held out
    least_likeness: Finite = 0.0  # below it, an image is unlike any that was seen


class VisualMap:
    """All that `fieldslap locate` needs."""

    def __init__(self, header: Header, means: Singles, variances: Singles, views: KnownViews | None) -> None:
        """The arrays are (features, y, x)."""
        self.header, self._views = header, views
        self._arrays: dict[str, Any] = {"means": means, "variances": variances}
        if views:
            self._arrays |= {"views": views.views, "view_points_m": views.points_m}
        (x_m, y_m), (count, rows, columns) = header.origin_m, means.shape
        self.grid = Grid(x_m + header.spacing_m * np.arange(columns), y_m + header.spacing_m * np.arange(rows))
        self._maps = FeatureMaps(self.grid, means.reshape(count, -1), variances.reshape(count, -1))
        self._extractor = FeatureExtractor(header.mirror, header.features)

    def locate(self, image: bytes) -> Location:
        """Raises BadFrame."""
        header, features = self.header, self._extractor.extract(image)
        if self._views is None or self._extractor.grey is None:
            return self._maps.locate(features, header.widening)
        x_m, y_m, likeness = self._views.best(as_view(self._extractor.grey))
        location = self._maps.locate(features, header.widening, (x_m, y_m, header.view_sigma_m))
        # The less like its view a frame is, the further off the mapped track it was taken, where the maps know least.
        off_track_m = header.view_sigma_m * math.sqrt(max(1.0 - likeness, 0.0) / max(1.0 - header.usual_likeness, 1e-3))
        return location._replace(sigma_m=math.hypot(location.sigma_m, off_track_m), likeness=likeness)

    def is_familiar(self, location: Location) -> bool:
        header = self.header
        mapped = location.misfit <= header.worst_misfit and location.variance <= header.worst_variance
        return mapped and location.likeness >= header.least_likeness

    def encode(self) -> bytes:
        buffer = BytesIO()
        header = np.frombuffer(msgspec.json.encode(self.header), np.uint8)
        np.savez(buffer, header=header, **self._arrays)
        return buffer.getvalue()


def load_map(path: Path) -> VisualMap:
    """`path` is the map, or the config that it was written beside."""
    path = path.with_suffix(".npz") if path.suffix.lower() == ".toml" else path
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_MAP_BYTES:
                raise ValueError(f"larger than the limit of {MAX_MAP_BYTES >> 20} MB")
        with np.load(path) as arrays:
            return _checked(arrays)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; `fieldslap calibrate visual` writes a map") from error
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, MemoryError, msgspec.DecodeError) as error:
        raise InputError(f"{path}: not a map from `fieldslap calibrate visual`, or a damaged one") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _checked(arrays: Mapping[str, np.ndarray]) -> VisualMap:
    encoded, means, variances = arrays["header"].tobytes(), arrays["means"], arrays["variances"]
    if (version := msgspec.json.decode(encoded, type=dict).get("version")) not in (1, MAP_VERSION):
        raise ValueError(f"a map of version {version}, where this fieldslap reads up to {MAP_VERSION}")
    header = msgspec.json.decode(encoded, type=Header)
    shaped = means.shape == variances.shape and means.ndim == 3 and min(means.shape[1:]) > 1
    if not (shaped and len(means) == len(header.features.channels) and means.dtype == variances.dtype == np.float32):
        raise ValueError("the map's arrays do not match its features")
    if not (np.isfinite(means).all() and np.isfinite(variances).all() and variances.min() > 0):
        raise ValueError("the map holds numbers that are not finite")
    if version == 1:
        return VisualMap(header, means, variances, None)
    views, points_m = arrays["views"], arrays["view_points_m"]
    shaped = views.shape[1:] == (ROWS, COLUMNS) and points_m.shape == (len(views), 2) and 0 < len(views) <= MOST_VIEWS
    if not (shaped and views.dtype == np.uint8 and points_m.dtype == np.float64 and np.isfinite(points_m).all()):
        raise ValueError("the map's views are damaged")
    return VisualMap(header, means, variances, KnownViews(views, points_m, configured_mask(header.mirror)))
