"""How one reading at an uncertain position weighs its candidates and the hypotheses.

This is eqs. 12-17 of the SLAP paper and Corollary 1 of the Sensors paper. Row h_k reads the field at candidate k:

    s_k = h_k Sigma h_k' + noise^2      e_k = (y - h_k mu) / s_k      w_k ~ prior_k N(y; h_k mu, s_k)
    c_k = w_k e_k                       M = diag(w_k (1 / s_k - e_k^2)) + c c'

`update` applies c and M to the beliefs. Shapes: H hypotheses, C channels, K candidates.
"""

import math
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.solver.lapack import helper, kernel

MAX_SPREAD = 1e4  # a reading over 100 deviations out widens the map no more than one at 100, so Q stays invertible


class Evidence(NamedTuple):
    """What the readings so far say of each channel's hypotheses and scale."""

    log_weights: Floats  # (H, C), normalised over H
    squares: Floats  # (H, C): the sum of squared standardised innovations
    freedom: Floats  # (C,): how many are in that sum

    def scales2(self, learn_scale: bool) -> Floats:
        """The posterior mean (H, C) of each squared scale, or a wide stand-in while it has none."""
        if not learn_scale:
            return np.ones_like(self.squares)
        return np.where(self.freedom > 0, self.squares / np.maximum(self.freedom - 2, 0.5), 1.0)


def as_terms(evidence: Evidence, learn_scale: bool) -> Floats:
    """(3, H, C), in which the evidence of separate readings adds up: a learnt scale's part is taken out."""
    log_weights, squares, freedom = evidence
    return np.stack([log_weights + _scale_nats(squares, freedom, learn_scale), squares, freedom + 0 * squares])


def from_terms(terms: Floats, learn_scale: bool) -> Evidence:
    freedom = np.maximum(np.rint(terms[2, 0]), 0.0)
    squares = np.where(freedom > 0, np.maximum(terms[1], 1e-300), 0.0)
    return Evidence(normalised(terms[0] - _scale_nats(squares, freedom, learn_scale)), squares, freedom)


def _scale_nats(squares: Floats, freedom: Floats, learn_scale: bool) -> Floats:
    return np.asarray(learn_scale * freedom / 2 * np.log(np.maximum(squares, 1e-300)))


def normalised(log_weights: Floats) -> Floats:
    """Along the first axis."""
    return np.asarray(log_weights - np.logaddexp.reduce(log_weights, axis=0))


@helper
def _normalise(logs: Floats) -> float:
    """Make logarithms of weights sum to one, and return the logarithm of what they summed to."""
    peak, total = -math.inf, 0.0
    for value in logs:
        peak = max(peak, value)
    for value in logs:
        total += math.exp(value - peak)
    total = math.log(total)
    for i in range(len(logs)):
        logs[i] = logs[i] - peak - total
    return peak + total


@kernel
def score(
    residual: Floats, variance: Floats, evidence: Evidence, learn_scale: bool, each: Floats, mixed: Floats
) -> None:
    """The log likelihood of each residual (H, C, K), and mixed over the hypotheses (C, K), up to a channel's constant.

    A learnt scale has Jeffreys' prior, which makes the likelihood Student's t, and flat until a first innovation.
    """
    hypotheses, channels, candidates = residual.shape
    terms = np.empty(hypotheses)
    for c in range(channels):
        nu = evidence.freedom[c]
        for k in range(candidates):
            for h in range(hypotheses):
                s, squares = variance[h, k], evidence.squares[h, c]
                z2 = residual[h, c, k] ** 2 / s
                if not learn_scale:
                    each[h, c, k] = -0.5 * (math.log(s) + z2)
                elif nu > 0:
                    each[h, c, k] = -0.5 * (math.log(s * squares) + (nu + 1) * math.log1p(z2 / squares))
                else:
                    each[h, c, k] = 0.0
                terms[h] = evidence.log_weights[h, c] + each[h, c, k]
            mixed[c, k] = _normalise(terms)


@kernel
def weigh(
    residual: Floats,
    variance: Floats,
    each: Floats,
    mixed: Floats,
    log_priors: Floats,
    evidence: Evidence,
    learn_scale: bool,
    posterior: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Update `evidence` and fill in the candidates' `posterior`.

    Returns c (H, C, K), the diagonal of M (H, K), and the weight (H, C) of each channel's c c' in M.
    """
    hypotheses, channels, candidates = residual.shape
    gains, diagonal = np.empty((hypotheses, channels, candidates)), np.empty((hypotheses, candidates))
    shares, w, terms = np.empty((hypotheses, channels)), np.empty(candidates), np.empty(hypotheses)
    for c in range(channels):
        varied = True
        for h in range(hypotheses):
            for k in range(candidates):
                w[k] = log_priors[k] + each[h, c, k]
                for other in range(channels):  # the channels were read at one place, so each informs the rest
                    if other != c:
                        w[k] += mixed[other, k]
            terms[h] = evidence.log_weights[h, c] + _normalise(w)
            spread = 0.0
            for k in range(candidates):
                w[k] = math.exp(w[k])
                spread += w[k] * residual[h, c, k] ** 2 / variance[h, k]
            evidence.squares[h, c] += spread
            varied = varied and evidence.squares[h, c] > 0
            scale2 = evidence.squares[h, c] / (evidence.freedom[c] + 1) if learn_scale else 1.0
            shares[h, c] = 1 / (channels * max(scale2, spread / MAX_SPREAD, 1e-300))
            for k in range(candidates):
                e = residual[h, c, k] / variance[h, k]
                gains[h, c, k] = w[k] * e
                term = w[k] * (1 / (channels * variance[h, k]) - shares[h, c] * e * e)
                diagonal[h, k] = diagonal[h, k] + term if c else term
        evidence.freedom[c] += varied
        _normalise(terms)
        for h in range(hypotheses):
            evidence.log_weights[h, c] = terms[h]
    for k in range(candidates):
        posterior[k] = log_priors[k]
        for c in range(channels):
            posterior[k] += mixed[c, k]
    _normalise(posterior)
    for k in range(candidates):
        posterior[k] = math.exp(posterior[k])
    return gains, diagonal, shares
