"""From a case's sections to the problem's classes."""

from collections.abc import Mapping
from functools import partial

from ..aliases import Table, Value
from ..errors import InputError
from ..formulas.expressions import SPECIES
from ..problem import checks
from ..problem.actuators import Actuator
from ..problem.definition import Bounds, ControlProblem, Misfit, Objective
from ..problem.fields import Field, Stokes, Strip, check_field
from ..problem.model import COEFFICIENTS, Model, check_flow_file, refuse_with_kinetics
from ..problem.settings import Optimizer, Windows
from ..problem.time import TimeGrid
from .geometry import Geometry, check_domain, regular_cells, regular_sides, side_numbers
from .parameters import recomputed


def _field(key: str, value: Value, geometry: Geometry, *, steady: bool = False) -> Field:
    if isinstance(value, list):
        return [_field(key, item, geometry, steady=steady) for item in value]
    if isinstance(value, dict) and "run" in value and steady:
        raise InputError(f"{key} cannot come from an earlier run")
    if isinstance(value, dict) and "run" in value:
        return geometry.from_run(key, value)
    if isinstance(value, dict):
        try:
            return Strip(value["strip"][0], value["strip"][1], value["value"])
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if not key.endswith((".lower", ".upper")):  # a bound may be infinite
        check_field(key, value, steady=steady, names=False)
    return value


def _fields(key: str, table: Table, geometry: Geometry) -> Table:
    return {
        name: _field(f"{key}.{name}", value, geometry, steady=name not in SPECIES)
        for name, value in table.items()
    }


def _misfit(key: str, table: Table, geometry: Geometry) -> Misfit:
    fields = table.keys() & {*SPECIES, "weight_y", "weight_z"}
    return Misfit(**table | {n: _field(f"{key}.{n}", table[n], geometry) for n in sorted(fields)})


def _actuator(key: str, table: Table, geometry: Geometry) -> Actuator:
    given = {
        name: _field(f"{key}.{name}", value, geometry, steady=name == "shape")
        for name, value in table.items()
        if name != "side"
    }
    side = geometry.side(f"{key}.side", table["side"]) if "side" in table else None
    return Actuator(side=side, **given)


def _velocity(data: Table, geometry: Geometry) -> Field:
    flow = data.get("flow", {})
    if "stokes" in flow:
        stokes = flow["stokes"]

        def sides(end: str) -> int | list[int]:
            find = partial(geometry.side, f"flow.stokes.{end}")
            return (
                list(map(find, stokes[end])) if isinstance(stokes[end], list) else find(stokes[end])
            )

        return Stokes(sides("inlet"), sides("outlet"), stokes["v_max"])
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
        return _field("flow.velocity", flow["velocity"], geometry, steady=True)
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


def _pulse(data: Table) -> Field:
    pulse = data.get("flow", {}).get("pulse")
    if isinstance(pulse, dict):
        raise InputError("flow.pulse must be a number, or a formula in t")
    return pulse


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
    return Model(
        geometry.mesh,
        dirichlet=_by_side("dirichlet", data, geometry),
        flux=_by_side("flux", data, geometry),
        velocity=_velocity(data, geometry),
        initial=_fields("initial", data.get("initial", {}), geometry),
        source=_fields("source", data.get("source", {}), geometry),
        pulse=_pulse(data),
        kinetics=data.get("kinetics"),
        parameters=data.get("parameters", {}),
        **_fields("model", data.get("model", {}), geometry),
    )


def plant_data(data: Table, geometry: Geometry) -> Table | None:
    """The case with the plant's keys in place of the model's."""
    changes = data.get("mpc", {}).get("plant")
    if not changes:
        return None
    merged = {name: data.get(name, {}) | section for name, section in changes.items()}
    if "flow" in changes and changes["flow"].keys() != {"pulse"}:  # one kind replaces another
        kept = {*changes["flow"], "pulse"} if changes["flow"] else set()
        merged["flow"] = {key: value for key, value in merged["flow"].items() if key in kept}
    if "kinetics" in changes:  # they replace the built-in ones, with their coefficients
        own = {
            key: value for key, value in data.get("model", {}).items() if key not in COEFFICIENTS
        }
        merged["model"] = own | changes.get("model", {})
    for key in sorted(changes.keys() & {"dirichlet", "flux"}):
        merged[key] = table = dict(data.get(key, {}))
        names = {geometry.side(f"{key}.{name}", name): name for name in table}
        for name, values in changes[key].items():
            # A side keeps the model's name for it, once: a second mention is then refused.
            known = names.pop(geometry.side(f"{key}.{name}", name), name)
            table[known] = table.get(known, {}) | values
    if "parameters" not in changes:
        return data | merged
    return recomputed(data | merged) | {"domain": data["domain"]}


def plant_from(data: Table, geometry: Geometry) -> Model | None:
    try:
        changed = plant_data(data, geometry)
        return model_from(changed, geometry) if changed else None
    except InputError as error:
        raise InputError(f"mpc.plant.{error}") from None


def can_stand_in(plant: Model, problem: ControlProblem) -> bool:
    """Whether the problem keeps its goal with the plant in its model's place."""
    model, misfits = problem.model, (problem.objective.tracking, problem.objective.terminal)
    times = [time for m in misfits if m for time in (m.natural_until, m.natural_at)]
    lacks_z = [isinstance(m.kinetics, Mapping) and "z" not in m.kinetics for m in (model, plant)]
    is_alike = plant.parameters == model.parameters and lacks_z[0] == lacks_z[1]
    return is_alike and all(time is None for time in times)


def windows_from(data: Table) -> Windows:
    if "horizon" not in data.get("mpc", {}):
        raise InputError("mpc.horizon is missing: give the number of steps to plan ahead")
    return Windows(data["mpc"]["horizon"], data["mpc"].get("apply", Windows.apply))


def problem_from(data: Table, geometry: Geometry) -> ControlProblem:
    control = data.get("control", {})
    tracking, terminal = (
        _misfit(key, data[key], geometry) if key in data else None
        for key in ("tracking", "terminal")
    )
    lower, upper = (
        _field(f"control.{key}", control[key], geometry) if key in control else None
        for key in ("lower", "upper")
    )
    prices = {key: control[key] for key in control.keys() & {"tikhonov", "sparsity", "sparse_in"}}
    return ControlProblem(
        model_from(data, geometry),
        Objective(tracking, terminal, **prices),
        TimeGrid(**data["time"]),
        Bounds(lower, upper, geometry.region(control["region"]) if "region" in control else None),
        Optimizer(**data.get("optimizer", {})),
        {
            name: _actuator(f"actuators.{name}", table, geometry)
            for name, table in data.get("actuators", {}).items()
        },
    )


def check_without_mesh(data: Table) -> None:
    geometry = Geometry()
    check_domain(data["domain"])
    if "mesh" not in data["domain"]:
        regular_cells(data["domain"], TimeGrid(**data["time"]))
        sides = regular_sides(data["domain"])
        sides |= {number: name for name, number in side_numbers(data, sides).items()}
        geometry = Geometry(sides=sides, is_known=True, is_regular=True)
    problem_from(data, geometry)
    if data.get("mpc", {}).keys() - {"plant"}:
        windows_from(data)
    if not plant_from(data, geometry) and data.get("simulate", {}).get("plant"):
        raise InputError("simulate.plant needs an [mpc.plant] section in the case")
