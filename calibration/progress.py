"""Showing how far long offline work has come."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

LINE_EVERY_S = 5.0


def progress(items: Iterable[Item], label: str, shown: bool = True, total: int | None = None) -> Iterable[Item]:
    """Quick work shows nothing. A terminal gets a moving bar, and a log file a line now and then."""
    if not shown:
        return items
    if sys.stderr.isatty():
        return tqdm(items, desc=label, total=total, leave=False, delay=1.0)
    return _in_lines(items, label, len(items) if isinstance(items, Sized) else total)


def _in_lines(items: Iterable[Item], label: str, total: int | None) -> Iterator[Item]:
    shown_s = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - shown_s > LINE_EVERY_S:
            shown_s = time.monotonic()
            print(f"{label}: {done:,}" + (f" of {total:,}" if total else ""), file=sys.stderr, flush=True)
