"""How a problem is solved."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..errors import InputError
from . import checks

CHOICES = {
    "method": ("auto", "ncg", "newton"),
    "beta": ("polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang"),
    "line_search": ("secant", "bisection", "strong-wolfe"),
    "gradient": ("auto", "od", "do", "od-same-index"),
    "stopping": ("stationarity", "paper"),
    "preconditioner": ("auto", "none"),
}


@dataclass(frozen=True)
class Optimizer:
    """The [optimizer] section of a case file.

    `gradient="auto"` is "od" where that is the exact gradient of the discrete cost, and "do"
    elsewhere. `petsc` holds PETSc options for the linear solves.
    """

    method: str = "auto"
    beta: str = "polak-ribiere"
    line_search: str = "secant"
    gradient: str = "auto"
    tolerance: float = 1e-4
    max_iterations: int = 500
    stopping: str = "stationarity"
    petsc: Mapping[str, str | float | bool] = field(default_factory=dict)
    preconditioner: str = "auto"

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.instance_of("optimizer.petsc", self.petsc, Mapping)
        for name, known in CHOICES.items():
            checks.choice(f"optimizer.{name}", getattr(self, name), known)
        checks.positive("optimizer.tolerance", self.tolerance)
        checks.count("optimizer.max_iterations", self.max_iterations, least=0)
        for name, value in self.petsc.items():
            checks.instance_of("the name of an option in optimizer.petsc", name, str)
            # PETSc can import Python code, and write to a file that a viewer's value names.
            names_file = re.search("view|monitor|converged_r", name.lower()) and value is not True
            is_plain = re.fullmatch(r"[\w-]+=[\w.,+-]*", f"{name}={value}")
            if names_file or not is_plain or "python" in f"{name}{value}".lower():
                raise InputError(
                    f"optimizer.petsc.{name} is not allowed: options must be plain words or"
                    " numbers, and name no file and no Python code"
                )


@dataclass(frozen=True)
class Request:
    """The share by which a cost and each species may be off, and the time to reach that in. Only an
    accuracy that `is_asked` for refines the control too."""

    accuracy: float = 0.01
    max_seconds: float | None = None
    is_asked: bool = False

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        if not 0 < checks.finite("the accuracy", self.accuracy) < 1:
            raise InputError(
                f"the accuracy must lie between 0 and 1, as 0.01 does for 1%, not {self.accuracy}"
            )
        if self.max_seconds is not None:
            checks.positive("the limit on the seconds", self.max_seconds)

    @classmethod
    def of(
        cls, accuracy: float | None, max_seconds: float | None, scheme: str, stopping: str = ""
    ) -> "Request":
        if accuracy is None and max_seconds is not None and scheme != "auto":
            raise InputError(
                "a limit on the seconds ends the refinement, so it needs an accuracy or"
                ' time.scheme = "auto"'
            )
        if accuracy is not None and stopping == "paper":
            raise InputError('optimizer.stopping = "paper" ends too early for any accuracy to hold')
        return (
            cls(max_seconds=max_seconds) if accuracy is None else cls(accuracy, max_seconds, True)
        )


@dataclass(frozen=True)
class Windows:
    """MPC plans `horizon` steps ahead, and applies the first `apply` of them."""

    horizon: int
    apply: int = 1

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.count("mpc.horizon", self.horizon, least=1)
        checks.count("mpc.apply", self.apply, least=1)
        if self.apply > self.horizon:
            raise InputError(f"mpc.apply = {self.apply} is above mpc.horizon = {self.horizon}")
