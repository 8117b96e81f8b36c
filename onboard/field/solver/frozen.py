"""Copy-on-write for the large arrays, so that a snapshot costs the loop neither time nor a second map's memory."""

import weakref

from numpy.typing import NDArray

from onboard.field.model.lattice import Indices

_CHUNK_SITES = 16


class Frozen:
    """An array (H, sites, ...) as it once stood. Any thread may read it while the owner goes on writing."""

    def __init__(self, array: NDArray) -> None:
        self._array, self.shape = array, array.shape
        self.kept: dict[int, NDArray] = {}  # the chunks that have been written since, by first site

    def read(self, hypotheses: slice = slice(None)) -> NDArray:
        array = self._array
        copy = array[hypotheses].copy()
        # A chunk is kept before it is written, so any that the copy caught changing is here by now.
        for first, chunk in self.kept.copy().items():
            copy[:, first : first + _CHUNK_SITES] = chunk[hypotheses]
        return copy if array is self._array else self.read(hypotheses)

    def detach(self) -> None:
        """Take a whole copy, before the owner writes all over the array."""
        self._array = self.read()


class Freezer:
    """The array's owner calls `keep` before each write."""

    def __init__(self, array: NDArray) -> None:
        self._array = array
        self._frozen: list[weakref.ref[Frozen]] = []

    def freeze(self) -> Frozen:
        frozen = Frozen(self._array)
        self._frozen = [*(each for each in self._frozen if each()), weakref.ref(frozen)]
        return frozen

    def keep(self, sites: Indices | None = None) -> None:
        """Save these sites, or all, for the snapshots that are still in use."""
        alive = [frozen for each in self._frozen if (frozen := each())]
        if not alive:
            return
        if sites is None:
            for frozen in alive:
                frozen.detach()
            self._frozen = []
            return
        for first in set((sites - sites % _CHUNK_SITES).tolist()):
            if lacking := [frozen for frozen in alive if first not in frozen.kept]:
                chunk = self._array[:, first : first + _CHUNK_SITES].copy()
                for frozen in lacking:
                    frozen.kept[first] = chunk
