"""Where a calibration may be written: over an unedited earlier one of the same kind, and over nothing else."""

import html
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hostlink.formats.results.output_kinds import PAGE_START, starts_with, written_with
from hostlink.formats.results.outputs import Output
from hostlink.model.errors import InputError

_TABLES = {
    "mirror": {"mirror"},
    "ceiling": {"ceiling"},
    "wheels": {"motion", "wheels", "motors"},
    "field": {"area", "field"},
    "visual": {"mirror", "features"},
}


def title_of(kind: str) -> str:
    return f"{kind.capitalize()} calibration"


@contextmanager
def staged_calibration(out: Path, kind: str, runs: Sequence[Path], configs: Sequence[Path]) -> Iterator[Path]:
    """A scratch path for the config. It and the files beside it are put in place if the block succeeds."""
    if out.suffix.lower() != ".toml" or out.is_dir():
        raise InputError(f"--out {out}: name a file that ends in .toml")
    names = [out.name, f"{out.stem}.html"] + [f"{out.stem}.npz"] * (kind == "visual")
    inputs = [*runs, *configs, *((run if run.is_dir() else run.parent) / "run.toml" for run in runs)]
    output = Output(out.parent, f"calibrate {kind} {out.name}", inputs, lambda: _unlisted(out, kind))
    with output.staged(names) as stage:
        yield stage / out.name


def _unlisted(out: Path, kind: str) -> list[str]:
    """A calibration that is on no list has its title, no tables but its own, and the values that its page shows."""
    if not starts_with(out, f"# {title_of(kind)}: from ".encode()):
        return []
    page, visual_map = out.with_suffix(".html"), out.with_suffix(".npz")
    has_page = starts_with(page, PAGE_START + f"<h1>{title_of(kind)}</h1>".encode())
    try:
        tables = tomllib.loads(out.read_text(encoding="utf-8"))
        shown = re.search(r"(?s)<pre>(.*)</pre>", page.read_text(encoding="utf-8")) if has_page else None
        as_shown = tomllib.loads(html.unescape(shown[1])) == tables if shown else True  # a long config is not shown
    except ValueError:
        return []
    if not as_shown or tables.keys() - {"version", *_TABLES[kind]} or (has_page and not written_with(out, page)):
        return []
    has_map = kind == "visual" and starts_with(visual_map, rb"(?s)PK.{28}header\.npy")
    return [out.name] + [page.name] * has_page + [visual_map.name] * has_map
