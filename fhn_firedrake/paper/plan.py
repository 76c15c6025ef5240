"""Which solves each table and figure needs. Imports no Firedrake."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

PRINTED = tomllib.loads((Path(__file__).parent / "printed.toml").read_text(encoding="utf-8"))
C1_VALUES = (3, 9, 12, 15)  # the paper gives none


@dataclass(frozen=True)
class Effort:
    """Rough relative times, as measured. They only order the tasks and move the bar."""

    order_in_h: float = 2.4
    papers_rule: float = 0.4  # these three are in units of one solve on the same mesh
    continuation: float = 60
    error_study: float = 40


@dataclass(frozen=True)
class Solve:
    """A bundled example with a few changes. `mu` is text, as in "1/200"."""

    example: int
    h: float
    v_max: float
    omega: float
    mu: str = "0"
    c1: float = 9
    stopping: str = "stationarity"
    strip: str = "exact"
    tolerance: float = 1e-4
    max_iterations: int = 500

    @property
    def key(self) -> str:
        return "_".join(str(value).replace("/", "over") for value in vars(self).values())

    @property
    def effort(self) -> float:
        return self.h**-Effort.order_in_h * (Effort.papers_rule if self.stopping == "paper" else 1)


@dataclass(frozen=True)
class Continuation:
    """Tight solves for falling omega_u, each from the one before. The last is the reference."""

    solves: tuple[Solve, ...]

    @property
    def key(self) -> str:
        return f"continuation_{len(self.solves)}_{self.solves[-1].key}"

    @property
    def effort(self) -> float:
        return Effort.continuation * self.solves[0].effort


@dataclass(frozen=True)
class ErrorStudy:
    """Each solve against the last, which is on the finest mesh."""

    solves: tuple[Solve, ...]
    max_hessian_actions: int

    @property
    def key(self) -> str:
        return f"errors_{self.solves[-1].key}"

    @property
    def effort(self) -> float:
        return Effort.error_study * self.solves[-1].effort


Task = Solve | Continuation | ErrorStudy
Kind = TypeVar("Kind", Solve, Continuation, ErrorStudy)


def with_solves(tasks: Iterable[Task]) -> set[Task]:
    return {each for task in tasks for each in (task, *getattr(task, "solves", ()))}


@dataclass(frozen=True)
class Part:
    """`minutes` is rough, for one core and no solve done yet."""

    kind: str
    title: str
    minutes: float
    tasks: tuple[Task, ...]
    varied: str = ""

    def tasks_of(self, kind: type[Kind]) -> list[Kind]:
        return [task for task in self.tasks if isinstance(task, kind)]


def parts(*, quick: bool = False, full: bool = False) -> dict[str, Part]:
    one = Solve(1, h=2.5 if quick else 0.5, v_max=32, omega=1e-5)
    two = Solve(2, h=2.5 if quick else 0.125, v_max=64, omega=1e-3)

    def over(base: Solve, name: str, values: list | tuple) -> tuple[Solve, ...]:
        return tuple(replace(base, **{name: value}) for value in values)

    def both_rules(solves: tuple[Solve, ...]) -> tuple[Solve, ...]:
        return tuple(each for solve in solves for each in (solve, replace(solve, stopping="paper")))

    def continuations(base: Solve, table: str, limit: int) -> tuple[Continuation, ...]:
        omegas = [float(f"1e-{k}") for k in ((0, 1, 2, 10) if quick else range(11))]
        tight = replace(base, tolerance=1e-8, max_iterations=40 if quick else limit)
        return tuple(
            Continuation(over(replace(tight, mu=mu), "omega", omegas)) for mu in PRINTED[table]
        )

    flows_1, flows_2 = (over(base, "v_max", PRINTED["table1"]["v_max"]) for base in (one, two))
    mus_1 = over(one, "mu", PRINTED["table2"]["mu"])
    mus_2 = over(two, "mu", PRINTED["table5"]["mu"])
    rates = over(replace(one, v_max=64), "c1", C1_VALUES)
    wide = tuple(replace(solve, strip="interpolated") for solve in flows_2)
    omegas_1 = continuations(one, "table3", 800)
    omegas_2 = continuations(two if full or quick else replace(two, h=0.25), "table6", 300)
    sizes = (2.5, 1.25) if quick else (*PRINTED["table7"]["h"], 0.3125)
    meshes = over(replace(two, mu="1/200", tolerance=1e-6), "h", sizes)
    errors = ErrorStudy(meshes, 30 if quick else 1000)
    slow = 100 if full else 20
    return {
        "table1": Part("counts", "Example 1 over v_max", 0.5, both_rules(flows_1), "v_max"),
        "table2": Part("counts", "Example 1 over μ", 0.5, both_rules(mus_1), "mu"),
        "table3": Part("misfits", "Example 1 over ω_u", 8, omegas_1),
        "table4": Part("counts", "Example 2 over v_max", 14, both_rules(flows_2) + wide, "v_max"),
        "table5": Part("counts", "Example 2 over μ", 8, both_rules(mus_2), "mu"),
        "table6": Part("misfits", "Example 2 over ω_u", slow, omegas_2),
        "table7": Part("errors", "Example 2: the error and its bound", 7, (errors,)),
        "figure1": Part("fields", "Example 1: u and y over v_max", 0.3, flows_1, "v_max"),
        "figure2": Part("profiles", "Example 1: profiles over v_max", 0.3, flows_1, "v_max"),
        "figure3": Part("profiles", "Example 1: profiles over c1", 0.3, rates, "c1"),
        "figure4": Part("fields", "Example 1: u and y over μ", 0.3, mus_1[1:], "mu"),
        "figure5": Part("profiles", "Example 1: profiles over μ", 0.3, mus_1, "mu"),
        "figure6": Part("distances", "Example 1: convergence as ω_u falls", 8, omegas_1),
        "figure7": Part("fields", "Example 2: u and y over v_max", 6, flows_2, "v_max"),
        "figure8": Part("fields", "Example 2: u and y over μ", 4, mus_2[1:], "mu"),
        "figure9": Part("profiles", "Example 2: profiles over μ", 5, mus_2, "mu"),
        "figure10": Part("distances", "Example 2: convergence as ω_u falls", slow, omegas_2),
    }
