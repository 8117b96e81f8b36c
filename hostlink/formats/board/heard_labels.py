"""What a board has printed under each label, in bounded memory: the evidence for warnings and suggestions."""

import math
import operator
from collections.abc import Sequence

from hostlink.formats.board.line_roles import LARGEST_TIME, Meaning, Plan

MAX_HEARD = 128
USUAL_LINES = 3  # a label on fewer lines may be damage
_BATCH_LINES = 256


class Heard:
    """One label's values, as printed. A peak must hold for three lines, so that damage sets none."""

    def __init__(self, meaning: Meaning, time_s: float) -> None:
        self.meaning = meaning
        self.first_s = self.last_s = time_s
        self.lines = self.changes = self.falls = 0
        self.first = self.last = math.nan
        self.low, self.high = math.inf, -math.inf
        self.peak = self.peak_step = self.total = self.travel = 0.0  # all of magnitudes
        self.beside: frozenset[str] = frozenset()  # the kinds of motion that its lines have held whole
        self._latest: list[float] = []

    @property
    def duration_s(self) -> float:
        return self.last_s - self.first_s

    def add(self, column: Sequence[float], time_s: float) -> None:
        self.lines, self.last_s = self.lines + len(column), time_s
        if not (values := [value for value in column if -LARGEST_TIME <= value <= LARGEST_TIME]):
            return
        self.first, self.last = self.first if self._latest else values[0], values[-1]
        self.low, self.high = min(self.low, min(values)), max(self.high, max(values))
        known, run = len(self._latest), self._latest + values
        self._latest = run[-3:]
        sizes, steps = list(map(abs, run)), list(map(operator.sub, run[1:], run))
        step_sizes = list(map(abs, steps))
        self.peak, self.peak_step = _peak(sizes, self.peak), _peak(step_sizes, self.peak_step)
        new = slice(max(known - 1, 0), None)
        self.total += sum(sizes[known:])
        self.travel += sum(step_sizes[new])
        self.changes += len(steps[new]) - steps[new].count(0.0)
        self.falls += sum(map(operator.ne, steps[new], step_sizes[new]))


def _peak(sizes: list[float], known: float) -> float:
    if len(sizes) < 3 or max(sizes) <= known:
        return known
    return max(known, *map(min, sizes, sizes[1:], sizes[2:]))


class HeardLabels:
    """Lines are summed up in batches, which costs far less than one at a time."""

    def __init__(self) -> None:
        self._heard: dict[str, Heard] = {}
        self._waiting: list[tuple[Plan, list[float], float]] = []

    def note(self, plan: Plan, numbers: list[float], time_s: float) -> None:
        self._waiting.append((plan, numbers, time_s))
        if len(self._waiting) >= _BATCH_LINES:
            self._sum_up()

    def labels(self, least_lines: int = USUAL_LINES) -> list[Heard]:
        self._sum_up()
        return [heard for heard in self._heard.values() if heard.lines >= least_lines]

    def _sum_up(self) -> None:
        batches: dict[Plan, list[tuple[Plan, list[float], float]]] = {}
        for row in self._waiting:
            batches.setdefault(row[0], []).append(row)
        self._waiting = []
        for plan, rows in batches.items():
            columns = list(zip(*map(operator.itemgetter(1), rows), strict=True))
            for index, meaning in plan.meanings.items():
                heard = self._entry(meaning, rows[0][2])
                heard.add(columns[index], rows[-1][2])
                heard.beside |= plan.kinds

    def _entry(self, meaning: Meaning, time_s: float) -> Heard:
        heard = self._heard.get(meaning.name)
        if heard is None or heard.meaning.role != meaning.role:
            if heard is None and len(self._heard) >= MAX_HEARD:
                del self._heard[min(self._heard, key=lambda name: self._heard[name].lines)]
            heard = self._heard[meaning.name] = Heard(meaning, time_s)
        return heard
