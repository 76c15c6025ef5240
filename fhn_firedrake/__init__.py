"""Optimal control of the convective FitzHugh-Nagumo system. Only these names are public."""

from typing import TYPE_CHECKING

from .runs.environment import prepare_process as _prepare_process

_prepare_process()

from .problem.actuators import Actuator
from .problem.definition import Bounds, ControlProblem, Objective
from .problem.fields import Stokes, Strip
from .problem.misfit import Misfit
from .problem.model import Model
from .problem.settings import Optimizer
from .problem.time import TimeGrid
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import (
        certify,
        compare_gradients,
        load,
        load_result,
        mpc,
        optimize,
        reduced_functional,
        simulate,
    )

__all__ = [
    "Actuator",
    "Bounds",
    "ControlProblem",
    "Misfit",
    "Model",
    "Objective",
    "Optimizer",
    "Stokes",
    "Strip",
    "TimeGrid",
    "certify",
    "compare_gradients",
    "load",
    "load_result",
    "mpc",
    "optimize",
    "reduced_functional",
    "simulate",
]


def __getattr__(name: str) -> object:
    """The functions need Firedrake, which takes seconds to import, so they load on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
