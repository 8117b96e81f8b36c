"""The map of some channels within bounds: one exact lattice, which is rebuilt when its samples have moved."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field import tuning
from onboard.field.gmrf.map import FieldMap
from onboard.field.gmrf.snapshot import MapSnapshot
from onboard.field.model.lattice import Lattice
from onboard.field.model.samples import Holdings, SampleTable
from onboard.field.rebuild.contest import Contest
from onboard.field.rebuild.feed import Feed, is_due


@dataclass(frozen=True)
class WholeSnapshot:
    field: MapSnapshot
    notes: dict[str, NDArray]

    @property
    def is_read(self) -> bool:
        return bool(self.field.state["progress"][0])

    def arrays(self) -> dict[str, NDArray]:
        return self.field.arrays() | self.notes

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return self.field.weighted_hypotheses(channel)

    def mean_and_sd(self, _lattice: Lattice, _quick: bool) -> tuple[Floats, Floats]:
        return self.field.mean_and_sd()


class WholeLattice:
    """While it is being rebuilt, the map as it was stands in for it."""

    def __init__(self, field: FieldMap, table: SampleTable, channels: slice, prunes: bool, singly: bool) -> None:
        self.field, self._table, self.channels, self._singly = field, table, channels, singly
        self._contest = Contest(field, prunes)
        self.changes, self._now_s, self._pending_s = 0, 0.0, 0.0
        self._holdings: Holdings | None  # None if the map came without a list, and so holds them all
        self._feed: Feed | None
        self._former: tuple[WholeSnapshot, Floats] | None
        self._pending: list[int]
        self._forget()

    @property
    def counts(self) -> Counter[str]:
        return self.field.counts

    @property
    def readings(self) -> int:
        return int(self._former[0].field.state["progress"][0]) if self._former else self.field.readings

    @property
    def backlog(self) -> int:
        return len(self._pending)

    @property
    def is_young(self) -> bool:
        return self._contest.is_young

    @property
    def rebuilding(self) -> bool:
        return self._stale or self._former is not None

    def reset(self) -> None:
        """Forget all. The samples that are in the table then enter again."""
        self._contest.reset()
        self.field.reset(placed=self._singly)
        self._forget()

    def add(self, row: int) -> None:
        self._pending_s = self._pending_s if self._pending else self._now_s
        self._pending.append(row)
        self._contest.count()

    def notice(self, _moved_m: Floats) -> None:
        """Samples have moved from or to these positions."""
        self._review_due = True

    def outdate(self) -> None:
        """The samples' values have changed."""
        self._stale = True

    def finalise(self) -> None:
        """No more samples will come, so even small moves are worth a rebuild."""
        self._review_due, self._now_s = True, math.inf
        self._stale |= self._contest.audition(self._table, self.channels, final=True)
        if self._former:
            self._feed, self._stale = None, True

    def work(self, work: float) -> float:
        """One piece of work, of about this size at most. Returns its size, or 0 if there is nothing to do."""
        if self._feed:
            return self._go_on(self._feed, work)
        if self._review_due:
            self._review()
            return tuning.PIECE_WORK
        if self._stale or (self._holdings and self._holdings.is_stale(self._now_s)):
            self._begin_rebuild()
            return tuning.MOVE_WORK
        samples = 1 if self.is_young else tuning.FEED_SAMPLES
        if is_due(self._pending, self._pending_s, self._now_s, samples, tuning.FEED_S):
            self._begin_feed(self._table.usable(np.unique(self._pending), self.channels))
            return tuning.PIECE_WORK
        if self._contest.due:
            self._stale = self._contest.audition(self._table, self.channels)
            return tuning.MOVE_WORK
        return 0.0

    def set_clock(self, clock_s: float) -> None:
        self._now_s = clock_s

    def prepare(self) -> None:
        """Use a step with nothing else to do."""
        if not self.field.takes_batches:
            self.field.prepare()

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return (self._former[0] if self._former else self.field).weighted_hypotheses(channel)

    def survey(self, _lattice: Lattice) -> Floats:
        """(2, C, ny, nx): see `FieldMap.survey`."""
        if self._former:
            return self._former[1]
        lattice, found = self.field.lattice, self.field.survey()
        shape = 2, self.field.channels, lattice.ny, lattice.nx
        return np.reshape(found[:2], shape) if found else np.full(shape, np.nan)

    def snapshot(self) -> WholeSnapshot:
        if self._former:
            field, notes = self._former[0].field, self._former[0].notes
        else:
            field, notes = self.field.snapshot(), {"clock_s": np.array(self._field_s)}
            notes |= (self._holdings or Holdings(self.field.channels)).arrays() | {
                "listed": np.array(self._holdings is not None)
            }
        return WholeSnapshot(field, notes | self._contest.arrays() | {"stale": np.array(self.rebuilding)})

    def restorer(self, arrays: Mapping[str, NDArray]) -> Callable[[], None]:
        """ValueError or KeyError if a snapshot's arrays do not fit. Otherwise, what takes them up."""
        self.field.check(arrays)
        self._contest.check(arrays)
        holdings = Holdings(self.field.channels, arrays)
        listed, stale, field_s = bool(arrays["listed"]), bool(arrays["stale"]), float(arrays["clock_s"])

        def restore() -> None:
            self._forget()
            self.field.restore(arrays)
            self._contest.restore(arrays)
            self._holdings, self._field_s = holdings if listed else None, field_s
            self._stale = stale or self._contest.awake != self.field.awake

        return restore

    def _forget(self) -> None:
        self._holdings, self._pending, self._feed, self._former = Holdings(self.field.channels), [], None, None
        self._stale, self._review_due, self._field_s = False, True, 0.0
        self.changes += 1

    def _review(self) -> None:
        table, self._review_due = self._table, False
        rows = table.rows(self.channels)
        if self._holdings is None:
            held, self._holdings = np.setdiff1d(rows, self._pending), Holdings(self.field.channels)
            self._holdings.add(table.numbers[held], table.samples(held, self.channels))
        self._pending = self._holdings.compare(table, rows)

    def _begin_rebuild(self) -> None:
        self._former = self._former or (self.snapshot(), self.survey(self.field.lattice))
        self.field.restart(self._contest.awake)
        self._holdings, self._stale, self._field_s = Holdings(self.field.channels, begun_s=self._now_s), False, 0.0
        self._begin_feed(self._table.rows(self.channels))

    def _begin_feed(self, rows: NDArray[np.int64]) -> None:
        assert self._holdings
        self._feed, self._pending = Feed(self.field, self._holdings, self._table, rows, self.channels), []
        self._feed.clock_s = self._field_s

    def _go_on(self, feed: Feed, work: float) -> float:
        before, done = feed.left, feed.step(work) if feed.left else tuning.PIECE_WORK
        self._field_s = feed.clock_s
        if not feed.left:
            self._feed = self._former = None
            if not self._stale:
                self._contest.prune(self.field.evidence.log_weights)
                if self._contest.awake != self.field.awake:
                    self.field.keep(self._contest.awake)
        self.changes += self._former is None and (feed.left < before or not before)
        return done
