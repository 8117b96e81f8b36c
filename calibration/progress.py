"""Showing how far long offline work has come."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")

BAR_AFTER_S = 1.0
LINE_EVERY_S = 5.0


def progress(items: Iterable[Item], label: str, shown: bool = True, total: int | None = None) -> Iterable[Item]:
    """Quick work shows nothing and costs little. A terminal gets a moving bar, and a log file a line now and then."""
    return _watched(items, label, len(items) if isinstance(items, Sized) else total) if shown else items


def _watched(items: Iterable[Item], label: str, total: int | None) -> Iterator[Item]:
    shown_s, on_terminal, rest = time.monotonic(), sys.stderr.isatty(), iter(items)
    for done, item in enumerate(rest, 1):
        yield item
        if time.monotonic() - shown_s > (BAR_AFTER_S if on_terminal else LINE_EVERY_S):
            if on_terminal:
                from tqdm import tqdm

                yield from tqdm(rest, desc=label, total=total, initial=done, leave=False)
                return
            shown_s = time.monotonic()
            print(f"{label}: {done:,}" + (f" of {total:,}" if total else ""), file=sys.stderr, flush=True)
