"""From a case's sections to the problem's classes."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ..aliases import Table, Value
from ..errors import InputError
from ..problem import checks
from ..problem.actuators import Actuator
from ..problem.definition import Bounds, ControlProblem, Objective
from ..problem.fields import Field, Stokes, Strip
from ..problem.memory import Footprint
from ..problem.misfit import Misfit
from ..problem.model import Model
from ..problem.settings import Optimizer, Windows
from ..problem.time import TimeGrid
from ..problem.validation import COEFFICIENTS, check_flow_file, check_plant, refuse_with_kinetics
from .geometry import Geometry, check_domain, regular_cells, regular_sides, side_numbers
from .schema import FLOWS
from .validation import plant_of, with_own_names


def _field(key: str, value: Value, geometry: Geometry) -> Field:
    if isinstance(value, list):
        return [_field(key, item, geometry) for item in value]
    if not isinstance(value, dict):
        return value
    if "run" in value:
        return geometry.from_run(key, value)
    try:
        return Strip(value["strip"][0], value["strip"][1], value["value"])
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _fields(key: str, table: Table, geometry: Geometry) -> Table:
    return {name: _field(f"{key}.{name}", value, geometry) for name, value in table.items()}


def _actuator(key: str, table: Table, geometry: Geometry) -> Actuator:
    side = geometry.side(f"{key}.side", table["side"]) if "side" in table else None
    return replace(Actuator(**_fields(key, table, geometry)), side=side)


def _velocity(data: Table, geometry: Geometry) -> Field:
    flow = data.get("flow", {})
    if "stokes" in flow:
        inlet, outlet = (
            checks.mapped(partial(geometry.side, f"flow.stokes.{end}"), flow["stokes"][end])
            for end in ("inlet", "outlet")
        )
        return Stokes(inlet, outlet, flow["stokes"]["v_max"])
    if isinstance(flow.get("velocity"), dict):
        check_flow_file(flow["velocity"])
        has_units = "scale" in flow["velocity"] or "pulse" in flow
        if (lengths := data["domain"].get("scale", 1)) != 1 and not has_units:
            raise InputError(
                f"flow.velocity.scale is missing: domain.scale = {lengths:g} converts the file's"
                f" lengths, so give the factor of its speeds, such as {lengths:g} for the same"
                " unit of time, or 1"
            )
        return geometry.from_flow_file(flow["velocity"])
    if "velocity" in flow:
        return _field("flow.velocity", flow["velocity"], geometry)
    if "v_max" not in flow:
        return None
    if "mesh" in data["domain"]:
        raise InputError("flow.v_max is for the rectangle; with a mesh, give stokes or velocity")
    if "height" not in data["domain"]:
        raise InputError("flow.v_max is for the rectangle; give domain.height, or flow.velocity")
    return parabolic_flow(data)


def parabolic_flow(data: Table) -> list[Field]:
    flow = data["flow"]
    v_max, height = checks.finite("flow.v_max", flow["v_max"]), float(data["domain"]["height"])
    return [f"4 * {v_max!r} * x2 * ({height!r} - x2) / {height!r}^2", 0.0]


def _by_side(key: str, data: Table, geometry: Geometry) -> dict[int, Table]:
    sides = {}
    for name, values in data.get(key, {}).items():
        side = geometry.side(f"{key}.{name}", name)
        if side in sides:
            raise InputError(f"{key}.{name} names a side that is given twice")
        sides[side] = _fields(f"{key}.{name}", values, geometry)
    return sides


def model_from(data: Table, geometry: Geometry) -> Model:
    if "kinetics" in data:
        refuse_with_kinetics(data.get("model", {}))
    flow, control = data.get("flow", {}), data.get("control", {})
    given: Table = {key: _by_side(key, data, geometry) for key in ("dirichlet", "flux")}
    given |= {key: _fields(key, data.get(key, {}), geometry) for key in ("initial", "source")}
    given |= {key: data.get(key) for key in ("kinetics", "parameters", "definitions", "units")}
    given |= {f"control_{key}": control.get(key) for key in ("name", "species")}
    given |= _fields("model", data.get("model", {}), geometry)
    given |= {key: flow.get(key) for key in ("pulse", "carries")}
    velocity, given["degree"] = _velocity(data, geometry), data["domain"].get("degree", "auto")

    def with_name(key: re.Match[str]) -> str:
        names = (name for name in data[key[1]] if geometry.side("", name) == int(key[2]))
        return f"{key[1]}.{next(names)}"

    try:
        return Model(geometry.mesh, velocity, **given)
    except InputError as error:  # a Model knows its sides by their markers only
        raise InputError(re.sub(r"^(dirichlet|flux)\.(\d+)", with_name, str(error))) from None


def _without(table: Table, keys: Collection[str]) -> Table:
    return {key: value for key, value in table.items() if key not in keys}


def plant_data(data: Table, geometry: Geometry) -> Table:
    """The case with the plant's keys in place of the model's. Empty if it has no plant."""
    if not (changes := plant_of(data)):
        return {}
    merged = {name: data.get(name, {}) | section for name, section in changes.items()}
    flow = changes.get("flow")
    if flow is not None and (not flow or flow.keys() & FLOWS):  # one replaces another
        merged["flow"] = flow and _without(data.get("flow", {}), FLOWS) | flow
    if "kinetics" in changes:  # they replace the built-in ones, with their coefficients
        merged["model"] = _without(data.get("model", {}), COEFFICIENTS) | changes.get("model", {})
    for key in sorted(changes.keys() & {"dirichlet", "flux"}):
        merged[key] = table = dict(data.get(key, {}))
        names = {geometry.side(f"{key}.{name}", name): name for name in table}
        for name, values in changes[key].items():
            # A side keeps the model's name for it, once: a second mention is then refused.
            known = names.pop(geometry.side(f"{key}.{name}", name), name)
            table[known] = table.get(known, {}) | values
    return with_own_names(data | merged)


def plant_from(data: Table, geometry: Geometry) -> Model | None:
    try:
        changed = plant_data(data, geometry)
        return model_from(changed, geometry) if changed else None
    except InputError as error:
        raise InputError(f"mpc.plant.{error}") from None


def can_stand_in(plant: Model, problem: ControlProblem) -> bool:
    """Whether the problem keeps its goal with the plant in its model's place."""
    model, misfits = problem.model, problem.objective.misfits.values()
    names = [(each.species, each.parameters, each.definitions) for each in (model, plant)]
    times = [time for each in misfits for time in (each.natural_until, each.natural_at)]
    return names[0] == names[1] and all(time is None for time in times)


def windows_from(data: Table) -> Windows:
    if "horizon" not in data.get("mpc", {}):
        raise InputError("mpc.horizon is missing: give the number of steps to plan ahead")
    return Windows(data["mpc"]["horizon"], data["mpc"].get("apply", Windows.apply))


def problem_from(data: Table, geometry: Geometry) -> ControlProblem:
    control = _fields("control", data.get("control", {}), geometry)
    tracking, terminal = (
        Misfit(**_fields(key, data[key], geometry)) if key in data else None
        for key in ("tracking", "terminal")
    )
    prices = {key: control[key] for key in control.keys() & {"tikhonov", "sparsity", "sparse_in"}}
    model = model_from(data, geometry)
    region = geometry.region(control["region"], model.scope) if "region" in control else None
    return ControlProblem(
        model,
        Objective(tracking, terminal, **prices),
        TimeGrid(**data["time"]),
        Bounds(control.get("lower"), control.get("upper"), region),
        Optimizer(**data.get("optimizer", {})),
        {
            name: _actuator(f"actuators.{name}", table, geometry)
            for name, table in data.get("actuators", {}).items()
        },
    )


def check_without_mesh(data: Table) -> None:
    geometry, counts = Geometry(is_known=False), []
    check_domain(data["domain"])
    if "mesh" not in data["domain"]:
        counts = regular_cells(data["domain"], TimeGrid(**data["time"]))
        sides = regular_sides(data["domain"])
        geometry = Geometry(sides=sides | side_numbers(data, sides), is_regular=True)
    problem = problem_from(data, geometry)
    if counts:
        Footprint.of(problem, len(counts) * math.prod(counts), len(counts)).check()
    if data.get("mpc", {}).keys() - {"plant"}:
        windows_from(data)
    if plant := plant_from(data, geometry):
        check_plant(plant, problem.model)
    elif data.get("simulate", {}).get("plant"):
        raise InputError("simulate.plant needs an [mpc.plant] section in the case")
