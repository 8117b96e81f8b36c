"""Tables that grow while the first pass reads a drive."""

import numpy as np

from calibration.refine.drive import Rows
from hostlink.model.errors import InputError

MAX_LEGS = 4_000_000
MAX_SAMPLES = 100_000
MAX_FACTORS = 400_000


def check_room(size: int, limit: int, what: str) -> None:
    if size >= limit:
        raise InputError(f"more than the limit of {limit:,} {what}; refine fewer runs at once")


class GrowingTable:
    """Rows of one type, with room that doubles up to a limit."""

    def __init__(self, row: np.dtype, limit: int, what: str) -> None:
        self._rows, self._limit, self._what = np.zeros(256, row), limit, what
        self.size = 0

    @property
    def rows(self) -> Rows:
        return self._rows[: self.size]

    def add(self, *row: object) -> None:
        check_room(self.size, self._limit, self._what)
        if self.size == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)])
        self._rows[self.size] = row
        self.size += 1
