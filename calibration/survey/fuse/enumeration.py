"""The exact sum over every combination of the samples' candidate positions (Sensors paper, Lemma 5 and Theorem 3).

Combinations that begin alike share their work, as the nodes of a tree with one level a sample. Going down, each node
conditions the remaining candidates' values on one more reading. Coming back up, it gathers the derivatives of the
evidence Z by the candidates' prior means: g = Z'/Z and G = Z''/Z. With M = g g^T - G, anything that is jointly
Gaussian with those values, with covariance c, has its mean moved by c g and its covariance lowered by c M c^T.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hostlink.model.estimates import Floats

CHUNK_ELEMENTS = 500_000  # of one level's covariances at a time: bounds the memory, and stays near the cache


@dataclass(frozen=True)
class Mixture:
    """The moments of the posterior, over the candidates of all samples laid end to end."""

    log_evidence: float
    g: Floats
    M: Floats
    posteriors: Floats


def sum_combinations(
    mean: Floats, covariance: Floats, values: Sequence[float], priors: Sequence[Floats], noise_variance: float
) -> Mixture:
    """`mean` and `covariance` are the field's at the candidates; each sample has a value and its candidates' priors."""
    sizes = [len(prior) for prior in priors]
    ascending = sorted(range(len(sizes)), key=sizes.__getitem__)
    samples = min(ascending, ascending[::-1], key=lambda order: _work([sizes[index] for index in order]))
    starts = np.cumsum([0, *sizes])
    order = np.concatenate([np.arange(starts[index], starts[index + 1]) for index in samples])
    levels = [(values[index], np.log(priors[index])) for index in samples]
    block = covariance[np.ix_(order, order)] if len(levels) > 1 else np.diag(covariance)
    log_evidence, g, G, posteriors = (part[0] for part in _sum(mean[order][None], block[None], levels, noise_variance))
    back = np.argsort(order)
    M = np.outer(g, g) - (G if len(levels) > 1 else np.diag(G))
    return Mixture(float(log_evidence), g[back], M[np.ix_(back, back)], posteriors[back])


def sum_candidates(
    mean: Floats, variance: Floats, value: float, priors: Floats, noise_variance: float
) -> tuple[float, Floats, Floats, Floats]:
    """For one sample: the log evidence, g, the diagonal that is all of G, and the candidates' posteriors."""
    log_evidence, g, G, posteriors = _sum(mean[None], variance[None], [(value, np.log(priors))], noise_variance)
    return float(log_evidence[0]), g[0], G[0], posteriors[0]


def _work(sizes: list[int]) -> int:
    return sum(math.prod(sizes[:level]) * sum(sizes[level:]) ** 2 for level in range(len(sizes) - 1))


def _sum(
    mean: Floats, covariance: Floats, levels: list[tuple[float, Floats]], noise_variance: float
) -> tuple[Floats, ...]:
    """(log Z, g, G, posteriors) for each of a batch of nodes. At the last level, covariance and G are diagonals."""
    value, log_prior = levels[0]
    nodes, own, rest = len(mean), len(log_prior), mean.shape[1] - len(log_prior)
    batch = max(CHUNK_ELEMENTS // (own * max(rest, 1) ** (2 if len(levels) > 2 else 1)), 1)
    if nodes > batch:
        parts = [
            _sum(mean[start : start + batch], covariance[start : start + batch], levels, noise_variance)
            for start in range(0, nodes, batch)
        ]
        return tuple(np.concatenate(part) for part in zip(*parts, strict=True))

    variance = np.einsum("nii->ni", covariance) if rest else covariance
    s = np.maximum(variance[:, :own], 0.0) + noise_variance
    e = (value - mean[:, :own]) / s
    log_weight = log_prior - 0.5 * (e * e * s + np.log(2 * np.pi * s))
    if not rest:
        log_evidence, w = _normalise(log_weight)
        return log_evidence, w * e, w * (e * e - 1 / s), w

    a = covariance[:, :own, own:]  # (nodes, own, rest)
    b = a / s[..., None]
    child_mean = (mean[:, None, own:] + a * e[..., None]).reshape(-1, rest)
    child_covariance: Floats
    if len(levels) > 2:
        child_covariance = (covariance[:, None, own:, own:] - a[..., None] * b[..., None, :]).reshape(-1, rest, rest)
    else:
        child_covariance = (variance[:, None, own:] - a * b).reshape(-1, rest)
    child_log, child_g, child_G, child_posteriors = (
        part.reshape(nodes, own, *part.shape[1:])
        for part in _sum(child_mean, child_covariance, levels[1:], noise_variance)
    )

    log_evidence, w = _normalise(log_weight + child_log)
    G = np.zeros_like(covariance)
    diagonal = np.einsum("nii->ni", G)
    if len(levels) > 2:
        Gb = np.einsum("nkij,nkj->nki", child_G, b)
        G[:, own:, own:] = np.einsum("nk,nkij->nij", w, child_G)
    else:
        Gb = child_G * b
        diagonal[:, own:] = np.einsum("nk,nki->ni", w, child_G)
    bg = np.einsum("nki,nki->nk", b, child_g)
    diagonal[:, :own] = w * (e * e - 1 / s - 2 * e * bg + np.einsum("nki,nki->nk", b, Gb))
    G[:, :own, own:] = w[..., None] * (e[..., None] * child_g - Gb)
    G[:, own:, :own] = G[:, :own, own:].transpose(0, 2, 1)
    g = np.hstack([w * (e - bg), np.einsum("nk,nki->ni", w, child_g)])
    return log_evidence, g, G, np.hstack([w, np.einsum("nk,nki->ni", w, child_posteriors)])


def _normalise(log_weight: Floats) -> tuple[Floats, Floats]:
    top = log_weight.max(axis=1, keepdims=True)
    weight = np.exp(log_weight - top)
    total = weight.sum(axis=1, keepdims=True)
    return (top + np.log(total))[:, 0], weight / total
