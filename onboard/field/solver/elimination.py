"""Sparse Cholesky elimination over the tree of `layout`, by the multifrontal method.

A row of `entries` holds one anchor's entries of the precision Q, then that site's *extras*: its coupling to each
border variable, and each channel's b = Q mu. The extras ride along as the last rows of every front. A front is a
Fortran lower triangle, and a node's result (its Schur complement) is that triangle packed by columns.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    dgemm,
    dlauum,
    dpotrf,
    dsymm,
    dsyrk,
    dtrmm,
    dtrsm,
    dtrtri,
    helper,
    kernel,
)
from onboard.field.solver.layout import Tree

NOT_POSITIVE, UNFINISHED = -1, -2
_BLOCK = 48


class Fronts(NamedTuple):
    """Dense blocks by node. `held` is how many sites each has, or -1 if it holds nothing."""

    values: Floats
    sites: Indices
    held: Indices
    values_start: Indices
    sites_start: Indices


class Workspace(NamedTuple):
    front: Floats
    values: Floats  # a stack of the results that wait for their parents
    sites: Indices  # a stack of those results' sites
    position: Indices  # (sites,): each site's row in the present front, or -1


@helper
def site_at(tree: Tree, x: int, y: int) -> int:
    return (y - tree.ny if y >= tree.ny else y) * tree.nx + (x - tree.nx if x >= tree.nx else x)


@helper
def _add(front: Floats, rows: int, i: int, j: int, value: float) -> None:
    front[np.uint64(min(i, j) * rows + max(i, j))] += value


@helper
def _copy(source: NDArray, start: int, target: NDArray, to: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@helper
def _extend_add(front: Floats, rows: int, packed: Floats, start: int, places: Indices, count: int) -> None:
    for j in range(count):
        column = places[j]
        for i in range(j, count):
            _add(front, rows, places[np.uint64(i)], column, packed[np.uint64(start + i - j)])
        start += count - j


@helper
def _invert(factor: Floats, size: int, stride: int) -> None:
    """LAPACK's dpotri, in blocks. OpenBLAS's own inverts a triangle of this size at half the speed."""
    for first in range((size - 1) // _BLOCK * _BLOCK, -1, -_BLOCK):
        count, block = min(_BLOCK, size - first), factor[first * (stride + 1) :]
        rest, below = size - first - count, block[count:]
        dtrtri((LOWER, PLAIN, count, block, stride, 0))
        if rest:
            dtrmm((LEFT, LOWER, PLAIN, PLAIN, rest, count, 1.0, below[count * stride :], stride, below, stride))
            dtrmm((RIGHT, LOWER, PLAIN, PLAIN, rest, count, -1.0, block, stride, below, stride))
    dlauum((LOWER, size, factor, stride, 0))


@helper
def _leaf_sites(tree: Tree, entries: Floats, node: int, slot: Indices, position: Indices, found: Indices) -> int:
    """List the sites of a leaf's entries, but for those entries that lie wholly in the window."""
    count = 0
    for y in range(tree.boxes[node, 1], tree.boxes[node, 3]):
        for x in range(tree.boxes[node, 0], tree.boxes[node, 2]):
            for entry in range(len(tree.pairs)):
                if entries[y * tree.nx + x, entry] != 0:
                    a = site_at(tree, x + tree.pairs[entry, 0], y + tree.pairs[entry, 1])
                    b = site_at(tree, x + tree.pairs[entry, 2], y + tree.pairs[entry, 3])
                    if slot[a] < 0 or slot[b] < 0:
                        for site in (a, b):
                            if position[site] < 0:
                                position[site], found[count] = 0, site
                                count += 1
    return count


@helper
def _assemble(
    tree: Tree, entries: Floats, node: int, slot: Indices, position: Indices, front: Floats, rows: int
) -> None:
    pairs = len(tree.pairs)
    extras = entries.shape[1] - pairs
    for y in range(tree.boxes[node, 1], tree.boxes[node, 3]):
        for x in range(tree.boxes[node, 0], tree.boxes[node, 2]):
            anchor = y * tree.nx + x
            for entry in range(pairs):
                if entries[anchor, entry] != 0:
                    a = site_at(tree, x + tree.pairs[entry, 0], y + tree.pairs[entry, 1])
                    b = site_at(tree, x + tree.pairs[entry, 2], y + tree.pairs[entry, 3])
                    if slot[a] < 0 or slot[b] < 0:
                        _add(front, rows, position[a], position[b], entries[anchor, entry])
            if slot[anchor] < 0:
                for extra in range(extras):
                    front[position[anchor] * rows + rows - extras + extra] += entries[anchor, pairs + extra]


@kernel
def eliminate(
    tree: Tree,
    entries: Floats,
    home: Indices,
    slot: Indices,
    near: NDArray[np.bool_],
    cache: Fronts,
    factor: Fronts,
    work: Workspace,
    most_sites: int,
) -> int:
    """Eliminate every site whose `slot` is negative, leaving the result at the foot of the workspace's stacks.

    Returns how many sites the result has, or NOT_POSITIVE if the precision is not positive definite. Nodes that are
    not `near` the kept sites use `cache`. The Cholesky factor goes to the nodes of `factor` that have room. Either may
    be empty. Past `most_sites` it returns UNFINISHED once it has cached a result, and the next call goes on from there.
    """
    nodes, extras = len(tree.boxes), entries.shape[1] - len(tree.pairs)
    front, position = work.front, work.position
    order, pending = np.empty(nodes, np.int64), np.empty(128, np.int64)
    visits, waiting = 0, 1
    pending[0] = 1
    while waiting:
        waiting -= 1
        node = order[visits] = pending[waiting]
        visits += 1
        if 2 * node < nodes and not (len(cache.held) and cache.held[node] >= 0 and not near[node]):
            pending[waiting], pending[waiting + 1] = 2 * node, 2 * node + 1
            waiting += 2

    found, members = np.empty(len(work.sites), np.int64), np.empty(len(work.sites), np.int64)
    values_at, sites_at = np.empty(128, np.int64), np.empty(128, np.int64)
    values_at[0] = sites_at[0] = top = 0
    for visit in range(visits - 1, -1, -1):
        node = order[visit]
        cacheable = len(cache.held) > 0 and cache.values_start[node + 1] > cache.values_start[node] and not near[node]
        if cacheable and cache.held[node] >= 0:
            kept = cache.held[node]
            size = (kept + extras) * (kept + extras + 1) // 2
            _copy(cache.values, cache.values_start[node], work.values, values_at[top], size)
            _copy(cache.sites, cache.sites_start[node], work.sites, sites_at[top], kept)
            values_at[top + 1], sites_at[top + 1] = values_at[top] + size, sites_at[top] + kept
            top += 1
            continue

        is_leaf = 2 * node >= nodes
        count = 0
        if is_leaf:
            count = _leaf_sites(tree, entries, node, slot, position, found)
        else:
            top -= 2
            for i in range(sites_at[top], sites_at[top + 2]):
                if position[work.sites[i]] < 0:
                    position[work.sites[i]], found[count] = 0, work.sites[i]
                    count += 1
        # Sorting by when each site will go keeps a child's rows in nearly its parent's order, which the cache likes.
        placed, own, above = 0, 0, node
        while placed < count:
            for i in range(count):
                if (home[found[i]] if slot[found[i]] < 0 else 0) == above:
                    position[found[i]], members[placed] = placed, found[i]
                    placed += 1
            if above == node:
                own = placed
            above //= 2

        rows, kept = count + extras, count - own
        for j in range(rows):
            for i in range(j * rows + j, (j + 1) * rows):
                front[np.uint64(i)] = 0.0
        if is_leaf:
            _assemble(tree, entries, node, slot, position, front, rows)
        else:
            for child in range(top, top + 2):
                size = sites_at[child + 1] - sites_at[child]
                for i in range(size + extras):
                    found[i] = position[work.sites[sites_at[child] + i]] if i < size else count + i - size
                _extend_add(front, rows, work.values, values_at[child], found, size + extras)
        for i in range(count):
            position[members[i]] = -1

        rest = rows - own
        if own:
            if dpotrf((LOWER, own, front, rows, 0)):
                return NOT_POSITIVE
            most_sites -= own
            dtrsm((RIGHT, LOWER, TRANSPOSED, PLAIN, rest, own, 1.0, front, rows, front[own:], rows))
            dsyrk((LOWER, PLAIN, rest, own, -1.0, front[own:], rows, 1.0, front[own * rows + own :], rows))
        if len(factor.held) and factor.sites_start[node + 1] > factor.sites_start[node]:
            factor.held[node] = count
            _copy(front, np.int64(0), factor.values, factor.values_start[node], own * rows)
            _copy(members, np.int64(0), factor.sites, factor.sites_start[node], count)

        end = values_at[top]
        for j in range(own, rows):
            _copy(front, j * rows + j, work.values, end, rows - j)
            end += rows - j
        _copy(members, own, work.sites, sites_at[top], kept)
        if cacheable:
            cache.held[node] = kept
            _copy(work.values, values_at[top], cache.values, cache.values_start[node], end - values_at[top])
            _copy(members, own, cache.sites, cache.sites_start[node], kept)
            if most_sites < 0:
                return UNFINISHED
        values_at[top + 1], sites_at[top + 1] = end, sites_at[top] + kept
        top += 1
    return sites_at[1]


@kernel
def window_marginal(
    tree: Tree,
    entries: Floats,
    corner: Floats,
    sites: Indices,
    slot: Indices,
    work: Workspace,
    kept: int,
    covariance: Floats,
    mean: Floats,
) -> bool:
    """Add the window's own entries to what `eliminate` left, and invert. False if it is not positive definite.

    `corner` is the extras' (border + channels, border) block. Site `sites[i]` is row `border + i` of the results.
    """
    size, channels, border, pairs = len(covariance), len(mean), corner.shape[1], len(tree.pairs)
    for j in range(size):
        for i in range(j, size):
            covariance[j, np.uint64(i)] = 0.0
        for channel in range(channels):
            mean[channel, j] = (
                corner[border + channel, j] if j < border else entries[sites[j - border], pairs + border + channel]
            )
    for j in range(border):
        for i in range(j, size):
            covariance[j, i] = corner[i, j] if i < border else entries[sites[i - border], pairs + j]
    for anchor in range(len(sites)):
        y, x = divmod(sites[anchor], tree.nx)
        for entry in range(pairs):
            if entries[sites[anchor], entry] != 0:
                a = slot[site_at(tree, x + tree.pairs[entry, 0], y + tree.pairs[entry, 1])]
                b = slot[site_at(tree, x + tree.pairs[entry, 2], y + tree.pairs[entry, 3])]
                if a >= 0 and b >= 0:
                    covariance[min(a, b), max(a, b)] += entries[sites[anchor], entry]
    at = 0
    for j in range(kept + border):
        b = slot[work.sites[j]] if j < kept else j - kept
        for i in range(j, kept + border + channels):
            if i < kept + border:
                a = slot[work.sites[i]] if i < kept else i - kept
                covariance[min(a, b), max(a, b)] += work.values[at]
            else:
                mean[i - kept - border, b] += work.values[at]
            at += 1
    if dpotrf((LOWER, size, covariance, size, 0)):
        return False
    dtrsm((LEFT, LOWER, PLAIN, PLAIN, size, channels, 1.0, covariance, size, mean, size))
    dtrsm((LEFT, LOWER, TRANSPOSED, PLAIN, size, channels, 1.0, covariance, size, mean, size))
    _invert(covariance.reshape(-1), size, size)
    return True


@kernel
def selected_inverse(
    factor: Fronts, owned: Indices, level_start: Indices, inverses: Floats, solved: Floats, variance: Floats
) -> None:
    """Takahashi's recursion from the root down: the diagonal of Q^-1, and Q^-1 times the extras (sites, extras).

    It overwrites `factor`. `inverses` holds the inverse on one front of each level, from `level_start`.
    """
    nodes, extras = len(factor.held), solved.shape[1]
    position, places = np.empty(len(variance), np.int64), np.empty(len(variance), np.int64)
    node, level = 1, 0
    while node:
        count, own = factor.held[node], owned[node]
        kept, rows = count - own, count + extras
        sites, columns = factor.sites[factor.sites_start[node] :], factor.values[factor.values_start[node] :]
        inverse = inverses[level_start[level] :]
        if level:
            parent, parent_count = inverses[level_start[level - 1] :], factor.held[node // 2]
            for i in range(parent_count):
                position[factor.sites[factor.sites_start[node // 2] + i]] = i
            for i in range(own, count):
                places[i] = position[sites[i]]
            for j in range(own, count):
                for i in range(j, count):
                    a, b = places[np.uint64(i)], places[j]
                    inverse[np.uint64(j * count + i)] = parent[np.uint64(min(a, b) * parent_count + max(a, b))]
        if own:
            gains, below = columns[own:], inverse[own:]  # Y = L21 L11^-1, and the inverse's block beside it
            dtrsm((RIGHT, LOWER, PLAIN, PLAIN, rows - own, own, 1.0, columns, rows, gains, rows))
            _invert(columns, own, rows)
            for j in range(own):
                for i in range(own):
                    inverse[j * count + i] = columns[j * rows + i]
            if kept:
                dsymm(
                    (LEFT, LOWER, kept, own, -1.0, inverse[own * count + own :], count, gains, rows, 0.0, below, count)
                )
                dgemm((TRANSPOSED, PLAIN, own, own, kept, -1.0, gains, rows, below, count, 1.0, inverse, count))
            for j in range(own):
                variance[sites[j]] = inverse[j * count + j]
                for extra in range(extras):
                    total = columns[j * rows + count + extra]
                    for i in range(own, count):
                        total -= columns[j * rows + i] * solved[sites[i], extra]
                    solved[sites[j], extra] = total
        if 2 * node < nodes:
            node, level = 2 * node, level + 1
        else:
            while node % 2:
                node, level = node // 2, level - 1
            node += node > 0
