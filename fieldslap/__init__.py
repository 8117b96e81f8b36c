"""Map a field with error bars from a small robot, and use the map to localise it.

The names here are the whole public Python interface. Each loads on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from calibration.survey.regress.regressor import ApproximationWarning, UncertainPositionRegressor
    from hostlink.link.host.fixes import FixSender
    from hostlink.model.errors import InputError
    from hostlink.model.estimates import Estimate, MapSummary, PoseState
    from onboard.mapper import Mapper

__all__ = [
    "ApproximationWarning",
    "Estimate",
    "FixSender",
    "InputError",
    "MapSummary",
    "Mapper",
    "PoseState",
    "UncertainPositionRegressor",
]

_HOMES = {
    "ApproximationWarning": "calibration.survey.regress.regressor",
    "Estimate": "hostlink.model.estimates",
    "FixSender": "hostlink.link.host.fixes",
    "InputError": "hostlink.model.errors",
    "MapSummary": "hostlink.model.estimates",
    "Mapper": "onboard.mapper",
    "PoseState": "hostlink.model.estimates",
    "UncertainPositionRegressor": "calibration.survey.regress.regressor",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'fieldslap' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
