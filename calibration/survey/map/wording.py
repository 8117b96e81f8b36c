"""A map's summary in words, for the terminal, the picture and the report."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from hostlink.formats.common.units import unit_factor


def unit_of(summary: Mapping[str, Any]) -> str:
    """With a space before it, or empty."""
    return "".join(f" {unit}" for unit in summary["units"].values())


def totals(summary: Mapping[str, Any]) -> dict[str, tuple[str, str]]:
    """By name: each figure, and its 95% interval. The volume of a length is in cubic metres."""
    sums, unit = summary["totals"], unit_of(summary)
    metres = unit_factor(unit.strip(), "length") if unit else None
    texts = {"Area": (f"{_rounded(sums['area'], sums['area'] / 1000)} m²", "")}
    finest = (sums["greatest"]["value"] - sums["least"]["value"]) / 500
    for name in ("mean", "volume", "least", "greatest"):
        factor, own = (
            (1.0, unit) if name != "volume" else (metres, " m³") if metres else (1.0, f"{unit or ' units'}·m²")
        )
        value, low, high = (factor * sums[name][key] for key in ("value", "low", "high"))
        step = max((high - low) / 2, finest * (name in ("least", "greatest")))
        texts[name.capitalize()] = f"{_rounded(value, step)}{own}", f"{_rounded(low, step)} to {_rounded(high, step)}"
    return texts


def total_lines(summary: Mapping[str, Any]) -> list[str]:
    return [f"{name} {value}" + f" ({ends})" * bool(ends) for name, (value, ends) in totals(summary).items()]


def corrections(summary: Mapping[str, Any]) -> Iterator[str]:
    """A phrase for each, with its standard deviation."""
    unit = " in the logarithm" if summary["log"] else unit_of(summary)
    if gauge := summary["gauge"]:
        yield f"gauge's level: {gauge['low']:.4g} to {gauge['high']:.4g}{unit_of(summary)}, subtracted"
    for name, each in summary["corrections"].items():
        size = f"{_rounded(each['value'], each['sd'])} ± {_rounded(each['sd'], each['sd'])}"
        if name == "heading_offset":
            yield f"heading offset: {size}{unit}, high towards {round(each['bearing_deg']) % 360}°"
        elif name == "level":
            kinds = ["drift"] * each["drifts"] + ["steps between outings"] * each["steps"]
            yield f"level: {size}{unit} of {' and '.join(kinds)}"
        else:
            yield f"lag: {size} {name.removeprefix('lag_')}, or {each['distance_m']:.2g} m of travel"


def why_uncorrected(summary: Mapping[str, Any]) -> str:
    if not summary["corrections_sought"]:
        return "--no-corrections was given"
    return "the track shows no lag, heading offset or change of level" if summary["track"] else "the rows form no track"


def crossings(summary: Mapping[str, Any]) -> Iterator[str]:
    if met := summary["crossings"]:
        after = f", and by {met['rms_after']:.3g} after correction" * bool(summary["corrections"] or summary["gauge"])
        yield f"at {met['count']:,} crossings the passes differ by {met['rms_before']:.3g} RMS{after}"
        if met["pass_sd"]:
            yield f"that is more than noise, so the error bars include {met['pass_sd']:.2g} that each pass shares"


def _rounded(value: float, doubt: float) -> str:
    """To the second digit of its doubt."""
    doubt = max(doubt, 1e-7 * abs(value))
    decimals = 1 - math.floor(math.log10(doubt)) if doubt > 0 else 0
    return f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}"
