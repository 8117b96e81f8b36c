"""A progress bar for long offline work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, shown: bool = True, total: int | None = None) -> Iterable[Item]:
    """Quick work shows nothing. A log file gets a line now and then, where a terminal gets a moving bar."""
    delay_s, interval_s = (1.0, 0.2) if sys.stderr.isatty() else (10.0, 10.0)
    return tqdm(items, desc=label, total=total, disable=not shown, leave=False, delay=delay_s, mininterval=interval_s)
