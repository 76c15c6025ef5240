"""What the benchmarks share."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import fhn_firedrake as fhn
from fhn_firedrake.analyses.search import functional_for
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon

# Without what MPI adds when it starts, which would confuse a child's own.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if name.startswith("OMPI_ALLOW") or not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
}
_CROWDED = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def as_discrete(case: str, settings: dict[str, Any] | None = None) -> dict[str, Any]:
    """The settings for a case on its own cells and steps. The paper's get its scheme and its h."""
    papers = {"terminal": {"domain.h": 0.125}, "spacetime": {}}.get(case)
    scheme = {"time.scheme": "sdirk2" if papers is None else "backward-euler"}
    return scheme | (papers or {}) | (settings or {})


def loaded(case: str, settings: dict[str, Any] | None = None) -> fhn.ControlProblem:
    return fhn.load(case, as_discrete(case, settings))


def discretized(case: str, settings: dict[str, Any] | None = None) -> Discrete:
    return Discrete(loaded(case, settings))


def fast(discrete: Discrete, gradient: str = "od") -> Any:
    return functional_for(Horizon(discrete), gradient)


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


def cost_and_gradient(functional: Any, control: Any) -> tuple[float, Any]:
    return functional.value(control), functional.gradient()


def child(*arguments: str, ranks: int = 1) -> tuple[float, str]:
    """Runs Python in a scratch folder, and returns its seconds and its output."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *arguments]
    environment = ENVIRONMENT | _CROWDED if ranks > (os.cpu_count() or 1) else ENVIRONMENT
    with tempfile.TemporaryDirectory() as folder:
        return timed(
            lambda: subprocess.check_output(command, cwd=folder, env=environment, text=True)
        )


def table(title: str, header: Sequence[str]) -> Callable[..., None]:
    """Prints a Markdown table's head, and returns the function that prints a row."""

    def row(*cells: Any) -> None:
        print(
            "|",
            " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
            "|",
            flush=True,
        )

    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))
    return row
