"""Says what a call from Python runs: as a case that gives the same result, or else in words."""

import math
import re
from dataclasses import replace

import tomli_w

from ..aliases import Table, Value
from ..errors import InputError
from ..parallel import anywhere
from ..problem.checks import builtin, mapped
from ..problem.definition import ControlProblem
from ..problem.model import Model
from .build import problem_of
from .case import Case
from .descriptions import described_mesh
from .origin import Origin, fingerprint, origin_of
from .parameters import as_stated, reached, scope_of, still_derived
from .problems import can_stand_in
from .sections import Sections
from .text import MAX_CASE_BYTES
from .validation import validated

_CHANGED = ", changed in Python"
_ADDED_BYTES = 1000  # room for what saving adds: the format, and the paths of the inputs
# The origin with the case, or else the words that a summary gets in its place.
Statement = Origin | Table


def with_origin(problem: ControlProblem) -> ControlProblem:
    """A problem on a case's mesh knows the names of its sides, and how it was read."""
    if (model := problem.model.as_it_is()) is not problem.model:
        problem = replace(problem, model=model)
    origin = problem._origin or origin_of(problem.model.mesh)
    if origin is None or origin is problem._origin:
        return problem
    data = {key: item for key, item in origin.case.data.items() if key not in ("mpc", "simulate")}
    case = Case(origin.case.name.removesuffix(_CHANGED) + _CHANGED, data)
    return problem._from(replace(origin, case=case, plant=None, refusal=None, fingerprint=b""))


def _sides_as_they_were(before: Table, model: Model, unstated: list[str]) -> Table:
    """The mesh is made, so its sides follow no later change of a parameter or a definition."""
    scope, now = scope_of(before), {**model.parameters, **model.definitions}
    then = before.get("parameters", {}) | before.get("definitions", {})
    changed = {name for name, value in then.items() if now.get(name) != value}

    def number(word: re.Match[str]) -> str:
        found = changed.intersection(scope.names.matches(word[0]))
        value = scope.defined[found.pop()].tree if found else None
        return f"({value!r})" if isinstance(value, float) else word[0]

    sides = {n: re.sub(r"(?<![\w.])[^\W\d]\w*", number, t) for n, t in before["sides"].items()}
    unstated += ["sides"] * bool(changed & reached(sides.values(), builtin(before)))
    return sides


def _built(data: Table, origin: Origin, models: list[Model]) -> Origin:
    """Takes the case the way that its file will go, so that none is saved which would not load."""
    if len(tomli_w.dumps(as_stated(data)).encode()) > MAX_CASE_BYTES - _ADDED_BYTES:
        raise InputError(f"a case file has at most {MAX_CASE_BYTES} bytes")
    built = replace(
        origin,
        case=Case(origin.case.name, validated(as_stated(data))),
        refusal=origin.flaw,
        inputs=dict(origin.inputs),
        references=dict(origin.references),
        flows={key: f for key, f in origin.flows.items() if any(m.velocity is f for m in models)},
    )
    problem_of(built)
    if built.refusal:
        raise InputError(built.refusal)
    return built


def _for_json(value: Value) -> Value:
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _in_words(cause: str, data: Table) -> Table:
    return {"problem": {"no_case_since": cause} | mapped(_for_json, as_stated(data))}


def after_a_move(origin: Origin) -> Table:
    """The words for a run whose mesh was moved before it was saved."""
    return _in_words("the mesh was moved after the run", origin.case.data)


def statement(problem: ControlProblem, plant: Model | None = None, **more: Table) -> Statement:
    """Of the problem as it is now, which has been through `with_origin`. `more` has sections that
    the call adds to the case, and `plant` takes the place of the case's own."""
    origin, mesh = problem._origin, problem.model.mesh
    has_mesh = origin is not None and origin.has_mesh(mesh)
    is_as_built = has_mesh and not anywhere(mesh.comm, fingerprint(problem) != origin.fingerprint)
    if is_as_built and (plant is None or plant is origin.plant):
        return origin.with_sections(more) if more else origin

    writer = Sections(origin)
    sections = writer.of_problem(problem) | more
    if plant:
        changes = writer.of_plant(plant, problem.model)
        sections["mpc"] = sections.get("mpc", {}) | {"plant": changes}
        if parameters := changes.get("parameters"):  # a plant's are among the case's
            own = sections.get("parameters", {})
            sections["parameters"] = own | {n: parameters[n] for n in parameters if n not in own}
    if has_mesh:
        before = origin.case.data
        data: Table = {
            "domain": {key: item for key, item in before["domain"].items() if key != "degree"}
        }
        if problem.model.degree != "auto":
            data["domain"]["degree"] = problem.model.degree
        if "sides" in before:
            data["sides"] = _sides_as_they_were(before, problem.model, writer.unstated)
        data = still_derived(data | sections, before, problem.model.scope)
    else:
        data = {"domain": described_mesh(mesh)} | sections
    obstacles = list(dict.fromkeys(["domain"] * (not has_mesh) + writer.unstated))
    cause = f"a case file cannot state {', '.join(obstacles)}"
    if not obstacles:
        try:
            built = _built(data, origin, [problem.model, *filter(None, [plant])])
            return replace(built, fingerprint=fingerprint(problem))
        except InputError as error:
            cause = str(error)
    if plant:  # whole, and not as changes
        data["mpc"]["plant"] = Sections(origin).of_model(plant)
    return _in_words(cause, data)


def simulation_statement(problem: ControlProblem, plant: Model | None) -> Statement:
    """Its case simulates the plant unasked."""
    if plant is None:
        return statement(problem)
    if can_stand_in(plant, problem):
        return statement(with_origin(replace(problem, model=plant)))
    return statement(problem, plant, simulate={"plant": True})
