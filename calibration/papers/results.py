"""What a study returns, and the rules by which a paper's claim is judged against our seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray
from scipy import stats

from calibration.progress import progress
from hostlink.model.estimates import Floats
from hostlink.report import plots

Verdict = Literal["agrees", "disagrees", "undecided"]

NEAR = 1.25  # what "comparable" is taken to mean, as a ratio of errors
SEEDS_FOR_A_RANGE = 8


@dataclass(frozen=True)
class Claim:
    text: str
    verdict: Verdict
    evidence: str


@dataclass(frozen=True)
class Row:
    """One figure: ours for each seed, and the paper's if it prints one."""

    name: str
    ours: Floats
    published: float | str | None = None

    def percentiles(self) -> list[float]:
        return [float(value) for value in np.percentile(self.ours, (50, 10, 90))]


@dataclass(frozen=True)
class StudyResult:
    title: str
    setting: str  # the paper's
    choices: str  # ours, where the paper is silent
    rows: list[Row]
    claims: list[Claim]
    figures: list[tuple[Figure, str]]


def over_seeds(
    label: str, seeds: int, trial: Callable[[np.random.Generator], Mapping[str, float]]
) -> dict[str, Floats]:
    """Each figure that `trial` returns, for every seed."""
    results = [trial(np.random.default_rng(seed)) for seed in progress(range(seeds), label)]
    return {name: np.array([result[name] for result in results]) for name in results[0]}


def below(text: str, ours: Floats, other: Floats, limit: float = 1.0) -> Claim:
    """That `ours` is less than `limit` times `other`, by a paired 95% interval on their geometric mean ratio."""
    logs = np.log(ours / other)
    reach = stats.t.ppf(0.975, len(logs) - 1) * logs.std(ddof=1) / math.sqrt(len(logs))
    low, ratio, high = np.exp(np.clip(logs.mean() + np.array([-reach, 0, reach]), -50, 50))
    verdict: Verdict = "agrees" if high < limit else "disagrees" if low > limit else "undecided"
    return Claim(text, verdict, f"ratio {ratio:.3f} (95%: {low:.3f} to {high:.3f})")


def among(text: str, published: float, ours: Floats) -> Claim:
    """That a figure from one realisation could be one of ours."""
    inside = ours.min() <= published <= ours.max()
    verdict: Verdict = "agrees" if inside else "disagrees" if len(ours) >= SEEDS_FOR_A_RANGE else "undecided"
    return Claim(text, verdict, f"{published:.3g} against our {ours.min():.3g} to {ours.max():.3g}")


def mostly(text: str, holds: NDArray) -> Claim:
    """That something holds for most seeds, by a 95% binomial interval."""
    count = int(np.count_nonzero(holds))
    low, high = stats.binomtest(count, len(holds)).proportion_ci()
    verdict: Verdict = "agrees" if low > 0.5 else "disagrees" if high < 0.5 else "undecided"
    return Claim(text, verdict, f"in {count} of {len(holds)} seeds")


def strip_chart(title: str, unit: str, rows: Sequence[Row], log: bool = False) -> Figure:
    """Every seed as a dot, with the median and the published figure."""
    figure, axes = plots.new_figure(size=(5.0, max(1.2 + 0.36 * len(rows), 2.6)))
    for index, row in enumerate(rows):
        heights = index + np.linspace(-0.18, 0.18, len(row.ours))
        axes.scatter(row.ours, heights, s=9, c=plots.BLUE, alpha=0.5, linewidths=0, label="one seed")
        axes.scatter(np.median(row.ours), index, s=220, c=plots.INK, marker="|", label="median")
        if isinstance(row.published, float):
            axes.scatter(row.published, index, s=30, c=plots.RED, marker="D", label="published")
    axes.set_yticks(range(len(rows)), [row.name for row in rows])
    axes.set(title=title, xlabel=unit, ylim=(len(rows) - 0.5, -0.5), xscale="log" if log else "linear")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if log else MaxNLocator(5))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.grid(axis="x")
    entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    offset = -0.5 / (figure.get_figheight() - 1.1)
    axes.legend(entries.values(), entries, loc="upper right", bbox_to_anchor=(1, offset), ncols=3, markerscale=0.7)
    return figure


def trend_chart(title: str, x_label: str, y_label: str, x: Sequence[int], lines: Mapping[str, Floats]) -> Figure:
    """Medians with the band between the quartiles. Each line is (x, seeds)."""
    figure, axes = plots.new_figure()
    for name, values in lines.items():
        low, middle, high = np.percentile(values, (25, 50, 75), axis=1)
        axes.plot(x, middle, marker="o", markersize=3, label=name)
        axes.fill_between(x, low, high, alpha=0.12)
    axes.set(title=title, xlabel=x_label, ylabel=y_label, xticks=x)
    if len(lines) > 1:
        axes.legend()
    return figure


def map_row(maps: Mapping[str, Floats]) -> Figure:
    """(y, x) maps side by side, on the first one's colour scale."""
    first = next(iter(maps.values()))
    height = 0.5 + 8.6 / len(maps) * first.shape[0] / first.shape[1]
    figure, panels = plots.new_figure(1, len(maps), size=(10.0, height))
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        image = axes.imshow(values, origin="lower", vmin=first.min(), vmax=first.max())
        axes.set_title(name)
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, shrink=0.8, aspect=6 * height).outline.set_visible(False)
    return figure


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
