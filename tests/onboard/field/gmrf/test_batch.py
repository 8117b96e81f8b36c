"""Batches and inactive hypotheses, against the single update, which `test_exact` holds to the papers' sums."""

import numpy as np
import pytest

from onboard.field.gmrf.map import NARROWED, FieldMap
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.solver.layout import Sizing
from onboard.maths.quadrature import HERMITE_WEIGHTS, hermite_points

LATTICE = Lattice((-1.0, 2.0), 0.5, 41, 37)
HYPOTHESES = [Hypothesis(1.0, 2.0, 0.3), Hypothesis(3.0, 2.0, 0.2), Hypothesis(6.0, 1.0, 0.5)]
SMALL = Sizing(room=6, caches=2)


def samples(channels, count=90):
    rng = np.random.default_rng(channels)
    positions_m = np.clip(np.add((9, 11), np.cumsum(rng.normal(0, 0.9, (count, 2)), axis=0)), (-1, 2), (19, 20))
    roots_m = rng.normal(0, 0.12, (count, 2, 2)) * rng.choice([0.0, 1.0, 4.0], (count, 1, 1))
    covariances_m2 = roots_m @ roots_m.swapaxes(1, 2)
    values = 7 + np.sin(positions_m @ rng.normal(0, 0.5, (2, channels))) + rng.normal(0, 0.2, (count, channels))
    return np.column_stack([positions_m, covariances_m2.reshape(-1, 4)[:, [0, 1, 3]]]), values


def take_all(field, places_m, values, counted=None):
    batch, taken = field.batch(places_m, values, counted), 0
    while taken < len(values):
        taken += field.take(batch.part(taken), 7)
    return field


@pytest.mark.parametrize(("channels", "means", "learn_scale"), [(1, None, True), (1, [7.0], False), (2, None, True)])
def test_a_batch_is_the_same_as_single_updates(channels, means, learn_scale):
    places_m, values = samples(channels)
    single = FieldMap(LATTICE, HYPOTHESES, channels, means, learn_scale)
    for place_m, reading in zip(places_m, values, strict=True):
        variances_m2, axes = np.linalg.eigh(place_m[[2, 3, 3, 4]].reshape(2, 2))
        single.update(hermite_points(place_m[:2], np.sqrt(variances_m2.clip(0)), axes), HERMITE_WEIGHTS, reading)
    batched = FieldMap(LATTICE, HYPOTHESES, channels, means, learn_scale, sizing=SMALL, placed=False)
    take_all(batched, places_m, values)
    assert batched.counts[NARROWED] == single.counts[NARROWED] > 5 and batched.window_moves > 12
    np.testing.assert_allclose(batched.snapshot().mean_and_sd(), single.snapshot().mean_and_sd(), atol=1e-7)
    np.testing.assert_allclose(batched.evidence.log_weights, single.evidence.log_weights, atol=1e-6)


@pytest.mark.parametrize("active", [[0], [1, 2], [2]])
def test_those_left_active_go_on_as_if_they_had_been_alone(active):
    places_m, values = samples(1)
    field = take_all(FieldMap(LATTICE, HYPOTHESES, sizing=SMALL), places_m[:40], values[:40])
    earlier, solved = field.snapshot(), field.snapshot().mean_and_sd()
    field.keep(active)
    take_all(field, places_m[40:], values[40:])
    alone = FieldMap(LATTICE, HYPOTHESES, sizing=SMALL)
    alone.restart(active)
    take_all(alone, places_m, values)
    np.testing.assert_allclose(field.snapshot().mean_and_sd(), alone.snapshot().mean_and_sd(), atol=1e-8)
    assert [number for number, each in enumerate(field.weighted_hypotheses()) if each.weight] == active
    np.testing.assert_array_equal(earlier.mean_and_sd(), solved)


def test_a_lattice_that_is_reused_keeps_nothing_of_what_it_held():
    """Its cached eliminations stay wherever the entries do."""
    (places_m, values), others = samples(1), samples(2)
    first = take_all(FieldMap(LATTICE, HYPOTHESES, sizing=SMALL), places_m[:50], values[:50])
    reused = take_all(FieldMap(LATTICE, HYPOTHESES, sizing=SMALL), others[0], others[1][:, :1])
    entries, corner = first.information()
    reused.resume(first.active, values[0], entries.read(), corner)
    reused.evidence = first.evidence._make(array.copy() for array in first.evidence)
    for field in (first, reused):
        take_all(field, places_m[50:], values[50:])
    np.testing.assert_allclose(reused.snapshot().mean_and_sd(), first.snapshot().mean_and_sd(), atol=1e-8)


def test_a_sample_that_is_not_counted_is_mapped_and_is_no_evidence():
    places_m, values = samples(1)
    field = take_all(FieldMap(LATTICE, HYPOTHESES), places_m, values, np.zeros(len(values), bool))
    assert np.ptp(field.evidence.log_weights) == 0 and np.ptp(field.snapshot().mean_and_sd()[0]) > 1
