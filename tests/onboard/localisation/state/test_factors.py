"""Every factor's Jacobians against finite differences, and the robust losses against their own slopes."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import onboard
from calibration.refine.factor_table import FactorTable
from onboard.localisation.state.factors import Factor, Loss, Recent
from tests.onboard.localisation.oracle import finite_differences

# By class: how many poses it reads, the sizes of its blocks, and its numbers from seven draws in (0.2, 0.8).
EXAMPLES = {
    "Position": (1, (2, 2), lambda draws: (*draws[:3], complex(*draws[3:5]), draws[5])),
    "VectorReading": (1, (2, 2), lambda draws: (complex(*draws[:2]),)),
    "MappedMean": (0, (2,), lambda draws: (complex(*draws[:2]), *draws[2:4])),
    "Bearing": (1, (1, 2), lambda draws: draws[:1]),
    "GyroTurn": (2, (1, 1), lambda draws: draws[:3]),
    "ViewTurn": (2, (), lambda draws: draws[:1]),
}


def subclasses(base):
    return [each for child in base.__subclasses__() for each in (child, *subclasses(child))]


def factor_classes():
    """Only modules that mention factors are imported, since others need optional libraries."""
    package = Path(onboard.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if "Factor" in path.read_text(encoding="utf-8"):
            importlib.import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    return [each for each in subclasses(Factor) if each.__module__.startswith("onboard.")]


def example(kind, rng):
    assert kind.__name__ in EXAMPLES, f"add an example of {kind.__name__} to EXAMPLES"
    poses, sizes, numbers = EXAMPLES[kind.__name__]
    factor = kind((Recent(),) * poses, (), 0.1, *numbers(rng.uniform(0.2, 0.8, 7).tolist()))
    return factor, [rng.uniform(-0.7, 0.7, size) for size in (3,) * poses + sizes]


def stacked(factors):
    table = FactorTable(lambda age_s: 0.0)
    for factor in factors:
        table.add(factor)
    return table.factors()[0].stacked


def test_every_example_is_of_a_factor_that_was_found():
    assert {kind.__name__ for kind in factor_classes()} >= EXAMPLES.keys()


# Stacks of 2 and 3 have axes as long as a block's or a pose's, so a wrong broadcast would raise no error.
@pytest.mark.parametrize("count", [None, 1, 2, 3, 5], ids=lambda count: f"stack of {count}" if count else "single")
@pytest.mark.parametrize("kind", factor_classes(), ids=lambda kind: kind.__name__)
def test_the_jacobians_are_the_slopes_of_the_residual(kind, count):
    rng = np.random.default_rng(count or 0)
    factors, each_values = zip(*(example(kind, rng) for _ in range(count or 1)), strict=True)
    factor = stacked(factors) if count else factors[0]
    values = [np.array(column) for column in zip(*each_values, strict=True)] if count else each_values[0]
    residual, jacobians = factor.residual(*values)
    assert len(jacobians) == len(values)
    for number, (value, jacobian) in enumerate(zip(values, jacobians, strict=True)):
        slopes = finite_differences(lambda at, n=number: factor.residual(*values[:n], at, *values[n + 1 :])[0], value)
        assert slopes.shape == (*residual.shape, value.shape[-1])
        np.testing.assert_allclose(np.broadcast_to(jacobian, slopes.shape), slopes, atol=1e-8)
        assert count or jacobian.shape == slopes.shape  # the filters do not broadcast


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("kind", factor_classes(), ids=lambda kind: kind.__name__)
def test_a_stack_has_the_residuals_of_its_factors(kind, count, monkeypatch):
    monkeypatch.setattr(kind, "in_hindsight", lambda self: self)
    rng = np.random.default_rng(count)
    factors, each_values = zip(*(example(kind, rng) for _ in range(count)), strict=True)
    expected = [factor.residual(*values)[0] for factor, values in zip(factors, each_values, strict=True)]
    found = stacked(factors).residual(*(np.array(column) for column in zip(*each_values, strict=True)))[0]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("loss", [Loss(6.25), Loss(2.0, 5.0), Loss(18.0, gated=True)])
def test_the_weight_of_a_residual_is_the_slope_of_its_cost(loss):
    squares = np.geomspace(0.013, 900.0, 40)[:, None]
    slopes = finite_differences(lambda at: loss.smoother_terms(at)[1], squares)
    np.testing.assert_allclose(loss.smoother_terms(squares)[0], 2 * slopes[:, 0], atol=1e-7)
