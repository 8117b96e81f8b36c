"""A compiled supernodal Cholesky factorisation, with its solve and its selected inverse.

Variables are numbered here in their order of elimination. A *supernode* is a run of columns of L that share their rows.
Its entries are a dense panel, column by column, whose first rows are those of the supernode's own columns.
"""

import math
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, dgemm, dtrsm, kernel

_WIDEST = 32  # columns: more would take work from the matrix products, and give it to the plain loops
_ROUNDING = 2.0**-52


class Permuted(NamedTuple):
    """A symmetric matrix by compressed rows in its own numbering, and an order of elimination."""

    starts: Indices
    columns: Indices
    entries: Floats
    order: Indices
    ranks: Indices  # the inverse of `order`


class Supernodes(NamedTuple):
    """Each of the first three has one more element than there are supernodes."""

    firsts: Indices  # each one's first column
    row_starts: Indices  # in `rows`
    panel_starts: Indices  # in the factor's values
    rows: Indices  # ascending within each
    owners: Indices  # each column's supernode


@kernel
def find_supernodes(matrix: Permuted, found: Supernodes) -> int:
    """Fill `found`, whose starts begin as zeros, but leave each supernode's rows unsorted.

    Returns how many supernodes there are, or -1 if `rows` is too short.
    A column of L has the rows of the matrix's column, and of each child: a supernode whose first lower row it is.
    """
    size, (firsts, row_starts, panel_starts, rows, owners) = len(matrix.order), found
    children, siblings, listed = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    count = 0
    for column in range(size):
        # The column's rows are listed where a new supernode's would be.
        own, child, begin = matrix.order[column], children[column], row_starts[count]
        if begin + size - column > len(rows):
            return -1
        rows[begin], height, parent, follows = column, 1, size, False
        for at in range(matrix.starts[own], matrix.starts[own + 1]):
            row = matrix.ranks[matrix.columns[at]]
            if row > column and listed[row] != column:
                rows[begin + height], listed[row], height, parent = row, column, height + 1, min(parent, row)
        while child >= 0:
            for at in range(row_starts[child], row_starts[child + 1]):
                row = rows[at]
                if row > column and listed[row] != column:
                    rows[begin + height], listed[row], height, parent = row, column, height + 1, min(parent, row)
            follows, child = follows or child == count - 1, siblings[child]
        width = column - firsts[max(count - 1, 0)]
        if follows and width < _WIDEST and height + width == begin - row_starts[count - 1]:
            panel_starts[count] += height + width
        else:
            count += 1
            row_starts[count], panel_starts[count] = begin + height, panel_starts[count - 1] + height
        firsts[count], owners[column] = column + 1, count - 1
        if parent < size:
            siblings[count - 1], children[parent] = children[parent], count - 1
    return count


@kernel
def factorise(matrix: Permuted, nodes: Supernodes, values: Floats) -> None:
    """Fill `values`, which begin as zeros, with L. Each supernode gathers its updates from the earlier ones.

    A pivot that is lost in rounding is raised to that rounding, since wheels may be exact and a start unknown.
    """
    size, (firsts, row_starts, panel_starts, rows, owners) = len(matrix.order), nodes
    places, reached = np.full(size, -1), np.full(size, -1)  # each row's in this panel; each supernode's next in `rows`
    waiting, following = np.full(size, -1), np.full(size, -1)  # linked lists of those that update each supernode next
    update, least = np.empty(_WIDEST * size), np.empty(_WIDEST)

    def wait(node: int) -> None:
        if reached[node] < row_starts[node + 1]:
            target = owners[rows[reached[node]]]
            following[node], waiting[target] = waiting[target], node

    for node in range(len(firsts) - 1):
        first, width, height = firsts[node], firsts[node + 1] - firsts[node], row_starts[node + 1] - row_starts[node]
        panel = values[panel_starts[node] :]
        for at in range(height):
            places[rows[row_starts[node] + at]] = at
        for column in range(width):
            own = matrix.order[first + column]
            for at in range(matrix.starts[own], matrix.starts[own + 1]):
                row = matrix.ranks[matrix.columns[at]]
                if row >= first + column and matrix.entries[at] != 0.0:
                    panel[column * height + places[row]] += matrix.entries[at]
            least[column] = _ROUNDING * panel[column * height + column]
        while waiting[node] >= 0:
            other = waiting[node]
            top, stop, waiting[node] = reached[other], row_starts[other + 1], following[other]
            while reached[other] < stop and rows[reached[other]] < first + width:
                reached[other] += 1
            across, down, lead = reached[other] - top, stop - top, stop - row_starts[other]
            part, depth = values[panel_starts[other] + top - row_starts[other] :], firsts[other + 1] - firsts[other]
            dgemm((PLAIN, TRANSPOSED, down, across, depth, 1.0, part, lead, part, lead, 0.0, update, down))
            for column in range(across):
                into = (rows[top + column] - first) * height
                for at in range(column, down):  # Unsigned indices spare numba's test for negative ones.
                    place = places[np.uint64(rows[np.uint64(top + at)])]
                    panel[np.uint64(into + place)] -= update[np.uint64(column * down + at)]
            wait(other)
        for column in range(width):
            entries = panel[column * height + column : (column + 1) * height]
            for earlier in range(column):
                gains = panel[earlier * height + column :]
                gain = gains[0]
                for at in range(len(entries)):
                    entries[at] -= gain * gains[at]
            root = math.sqrt(max(abs(entries[0]), least[column]))
            for at in range(len(entries)):
                entries[at] *= 1.0 / root
            entries[0] = root
        reached[node] = row_starts[node] + width
        wait(node)


@kernel
def solve_in_place(nodes: Supernodes, values: Floats, right: Floats) -> None:
    """Replace `right` (variable, any) by inverse(L L') times it."""
    firsts, row_starts, panel_starts, rows, _ = nodes
    count, sides = len(firsts) - 1, right.shape[1]
    lower = np.empty(right.size)
    for turn in range(2 * count):
        node = turn if turn < count else 2 * count - 1 - turn
        width, height = firsts[node + 1] - firsts[node], row_starts[node + 1] - row_starts[node]
        own, below = right[firsts[node] :], rows[row_starts[node] + width : row_starts[node + 1]]
        top, rest, down = values[panel_starts[node] :], values[panel_starts[node] + width :], height - width
        if turn < count:
            dtrsm((RIGHT, LOWER, TRANSPOSED, PLAIN, sides, width, 1.0, top, height, own, sides))
            dgemm((PLAIN, TRANSPOSED, sides, down, width, 1.0, own, sides, rest, height, 0.0, lower, sides))
            for at in range(down):
                for side in range(sides):
                    right[np.uint64(below[at]), side] -= lower[np.uint64(at * sides + side)]
        else:
            for at in range(down):
                for side in range(sides):
                    lower[np.uint64(at * sides + side)] = right[np.uint64(below[at]), side]
            dgemm((PLAIN, PLAIN, sides, width, down, -1.0, lower, sides, rest, height, 1.0, own, sides))
            dtrsm((RIGHT, LOWER, PLAIN, PLAIN, sides, width, 1.0, top, height, own, sides))


@kernel
def invert_in_place(starts: Indices, row_starts: Indices, heights: Indices, rows: Indices, values: Floats) -> None:
    """Takahashi's recursion: from the last column back, replace L by the inverse's entries on L's pattern.

    The first three say where each column's values and rows begin, at the diagonal, and how many they are.
    """
    gains, sums = np.zeros(len(starts)), np.zeros(len(starts))
    for column in range(len(starts) - 1, -1, -1):
        own, below, root = values[starts[column] :], rows[row_starts[column] :], values[starts[column]]
        for at in range(1, heights[column]):
            gains[below[at]], sums[below[at]] = own[at] / root, 0.0
        for at in range(1, heights[column]):
            other = below[at]
            inverse, its_rows, gain = values[starts[other] :], rows[row_starts[other] :], gains[other]
            total = inverse[0] * gain
            for entry in range(np.uint64(1), np.uint64(heights[other])):
                row = np.uint64(its_rows[entry])
                total += inverse[entry] * gains[row]
                sums[row] += inverse[entry] * gain
            sums[other] += total
        own[0] = 1.0 / root**2
        for at in range(1, heights[column]):
            own[0] += gains[below[at]] * sums[below[at]]
            gains[below[at]], own[at] = 0.0, -sums[below[at]]
