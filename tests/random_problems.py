"""Whole small problems for Hypothesis, as case files.

Each field has one formula whose numbers vary, since every new formula must be compiled.
"""

import os

import numpy as np
import tomli_w
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from library_writers import quadrilaterals
from mesh_files import box, groups_of, side_by_side, write_msh
from mesh_formats import WRITERS, Marked, write_flow

either = st.sampled_from
LARGE = "large"  # a file beside the case, which asks for the solvers of a large mesh
KINDS = ["file", "file", "rectangle", "rectangle", "pieces"]
CUBIC = "k*y*(y - a)*(1 - y)"
KINETICS = [
    {"y": f"{CUBIC} - y*z", "z": "e*(y - z)/(1 + y^2)"},
    {"y": f"{CUBIC} + e*exp(-y^2)*sin(t + x1) - max(y, 0.317)"},
    {
        "y": f"{CUBIC} - z*max(y - 0.317, 0)^2.5 + e*mod(t, 0.15)*ceil(x1 - 0.37)",
        "z": "e*(1/(1 + exp(-2000*(y + 30))) - z)*tanh(900*(y + 30))",
    },
]
# Each may follow those before it. Their names are taken elsewhere, or differ in case or script.
OTHERS = {
    "u": "open - u*(1 + y^2)",
    "λ": "40*(open - λ) - u*λ",
    "p": "e*λ*u - p + 0.1*sin(x1)",
    "P": "p - P*exp(-u)",
}
ENTRIES = [{}, {"species": "u"}, {"name": "light"}, {"name": "light"}]
PULSES = [{}, {"pulse": "1 + 0.5*sin(7*t)"}, {"pulse": "0.2 + cos(20*t)"}, {}]
PULSES += [{"pulse": "where(mod(t, 0.2) < 0.1, 1, -0.5) + floor(5*t)"}]
OPTIMIZERS = [{}, {"method": "newton"}, {"method": "ncg", "preconditioner": "none"}]


def budget(quick):
    """FHN_SEARCH=SEED:EXAMPLES turns a quick, fixed run into a search."""
    start, _, examples = os.environ.get("FHN_SEARCH", f"0:{quick}").partition(":")
    phases = [Phase.generate]  # an example takes seconds, which is too long for shrinking
    limits = settings(max_examples=int(examples), phases=phases, suppress_health_check=HealthCheck)
    return lambda test: seed(int(start))(limits(test))


@st.composite
def fields(draw):
    a, b, c = draw(st.tuples(*[either([0.4, 0.0, 0.9, 0.05])] * 3))
    return f"{a} + {b} * sin(x1 - x2 * {c} + {c} * t)"


@st.composite
def meshes(draw, plain):
    counts = [(4, 2), (1, 1), (2, 1), (7, 3), (70, 1), (45, 2), (3, 1, 1), (2, 2, 2)]
    counts = draw(either(counts + [(1,), (5,), (90,)] * (not plain)))[: 2 if plain else 3]
    kind = "rectangle" if plain or len(counts) == 1 else draw(either(KINDS))
    is_regular = kind == "rectangle" and len(counts) < 3 and not plain
    axes = [f"x{i + 1}" for i, count in enumerate(counts) if is_regular and count > 2]
    cell = draw(either([1.0, 0.3, 0.01, 5.0]))
    return {
        "counts": counts,
        "sizes": [counts[0] * cell * draw(either([1, 4]))] + [n * cell for n in counts[1:]],
        "kind": kind,
        "cell": cell,
        "periodic": [axis for axis in axes if draw(st.booleans())],
        "jitter": draw(either([0.0, 0.3])),
    }


@st.composite
def flows(draw, mesh, is_file):
    speed, kind = draw(either([3.0, -3.0, 0.0, 60.0, -60.0])), draw(either("ffffs"))
    if kind == "s" and len(mesh["counts"]) > 1 and "x1" not in mesh["periodic"]:
        outlet = ["upper", "lower"] if is_file and mesh["counts"][1] > 1 else "outlet"
        ends = ("inlet", outlet) if speed > 0 else (outlet, "inlet")
        return {"stokes": {"inlet": ends[0], "outlet": ends[1], "v_max": abs(speed)}}
    shear, spread, across = draw(st.tuples(*[either([0.0, 0.0, 1.0, -0.5])] * 3))
    along = f"{speed} + {shear / mesh['cell']} * x2 + {spread / mesh['sizes'][0]} * x1"
    return {"velocity": [along, across, 0.0][: len(mesh["counts"])]}


@st.composite
def other_flows(draw, case, mesh):
    flow = case["flow"]
    if "velocity" in flow and len(mesh["counts"]) > 1 and draw(either([False, False, True])):
        flow = {"velocity": {"file": "flow.vtu", "field": "U", "scale": 0.5}}
    return case | {"flow": flow | draw(either(PULSES))}


@st.composite
def goals(draw, step, steps):
    def misfit(natural):
        weights = draw(either([(1, 1), (1, 0), (0, 2), (0.01, 30)]))
        targets = either([{}, {natural: step * draw(st.integers(0, steps))}])
        chosen = draw(targets | st.fixed_dictionaries({"y": fields(), "z": either([0, 0.1])}))
        return {"weight_y": weights[0], "weight_z": weights[1]} | chosen

    kinds = {"tracking": "natural_until", "terminal": "natural_at"}
    used = draw(either([["tracking"], ["terminal"], ["tracking", "terminal"]]))
    return {kind: misfit(kinds[kind]) for kind in used}


def some_of(names, most):
    return st.lists(either(names), unique=True, max_size=most) if names else st.just([])


@st.composite
def other_media(draw, case, mesh, sides):
    size, model = len(mesh["counts"]), dict(case["model"])
    scar = f"where(x1 < {mesh['sizes'][0] * 0.4}, 1, {draw(either([1e-3, 0, 1e3]))})"
    along = draw(either([0.0, 0.5, 1.0]))  # at 1, nothing diffuses across the fibres
    tensor = [[f"{1 if i == j else along} * {scar}" for j in range(size)] for i in range(size)]
    model["d_y"] = draw(either([model["d_y"], model["d_y"], scar, tensor]))
    model["c2"] = draw(either([model["c2"], model["c2"], "0.1 * sin(x1)"]))
    is_all_taken = {"electrode", "boundary"} & case["dirichlet"].keys()
    free = [] if is_all_taken else [side for side in sides if side not in case["dirichlet"]]
    fluxes = [{"y": draw(fields())}, {"uptake_y": 2, "uptake_z": 0.1}, {"z": 0.1, "uptake_y": 300}]
    flux = {side: draw(either(fluxes)) for side in draw(some_of(free, 1))}
    return case | {"model": model, "flux": flux}


@st.composite
def other_controls(draw, case, mesh, sides):
    """Fixed sites, actuators, and goals for a part of the domain."""
    case = case | {"control": case["control"] | draw(either([{}, {"sparse_in": "space"}]))}
    half = mesh["sizes"][0] / 2
    for kind, when in (("tracking", " * t"), ("terminal", "")):
        if kind in case and draw(st.booleans()):
            case[kind] = case[kind] | {"weight_y": f"(x1 > {half * 0.9}) + 0.1 * x1{when}"}
    if "natural_until" in case.get("tracking", {}):
        case["tracking"] = case["tracking"] | {"then": draw(either(["hold", "zero"]))}
    # A Dirichlet value may have nothing to carry it in, or cover a part of a side only.
    diffuses = case["model"]["d_y"] in (1.0, 1e-3, 50.0) and "boundary" not in case["dirichlet"]
    is_taken = {"electrode", "boundary"} & case["dirichlet"].keys()
    usable = [side for side in sides if diffuses or not (is_taken or side in case["dirichlet"])]
    candidates = {side: {"side": side, "shape": "2 + sin(x1)"} for side in usable}
    candidates["all"] = {"lower": "-3 - t"}
    candidates["bump"] = {"shape": f"exp(-(x1 / {half} - 0.5)^2)", "upper": 3}
    return case | {
        "actuators": {name: candidates[name] for name in draw(some_of([*candidates], 3))}
    }


@st.composite
def other_kinetics(draw, case, choices):
    if not (kinetics := draw(either(choices))):
        return case
    model = case["model"]
    parameters = {"k": model["c1"], "a": draw(either([0.15, 0.4])), "e": model["epsilon"]}
    case = case | {"model": {"d_y": model["d_y"], "d_z": model["d_z"]}}
    return (case if "z" in kinetics else without_z(case)) | {
        "kinetics": kinetics,
        "parameters": parameters,
    }


@st.composite
def any_species(draw, case):
    """One to six, some of them fixed, with the control in any rate and fluxes that hold them."""
    count = draw(either([2, 2, 1, 3, 4, 5, 6]))
    if count < 3:
        choices = [each for each in (None, *KINETICS) if len(each or "yz") == count]
        return draw(other_kinetics(case, choices))
    others = dict(list(OTHERS.items())[: count - 2])
    case = draw(other_kinetics(case, [KINETICS[0]]))
    kinetics, last, entry = case["kinetics"] | others, [*others][-1], draw(either(ENTRIES))
    kinetics["y"] += f" - 0.3*y*{last}"
    if "name" in entry:
        kinetics["y"] += " + light"
        kinetics[last] += draw(either([" + 2*light", f" - light*{last}/(1 + light^2)"]))
    model = case["model"] | {f"d_{name}": 1.0 for name in draw(some_of([*others], 2))}
    flux = {side: table | {"u": "0.5*y - u*open"} for side, table in case["flux"].items()}
    for kind in case.keys() & {"tracking", "terminal"}:
        case[kind] = case[kind] | {f"weight_{last}": draw(either([0, 3]))}
    actuators = {
        name: table
        | ({"species": "y"} if "side" in table else draw(either([{}, {"species": last}])))
        for name, table in case["actuators"].items()
    }
    return case | {
        "kinetics": kinetics,
        "definitions": {"open": "square/(1 + square)", "square": "y^2"},
        "model": model,
        "flow": case["flow"] | {"carries": ["y", "z", *draw(some_of([*others], 1))]},
        "initial": case["initial"] | {"u": 0.3},
        "flux": flux,
        "control": case["control"] | entry,
        "actuators": actuators,
    }


def without_z(table):
    kept = {k: without_z(v) if isinstance(v, dict) else v for k, v in table.items() if k != "z"}
    return kept | ({"weight_y": 1} if kept.get("weight_y") == 0 else {})


@st.composite
def problems(draw, plain=False, stiff=False):
    """With `stiff`, a step may have several solutions. With `plain`, less is compiled."""
    mesh = draw(meshes(plain))
    is_file = mesh["kind"] != "rectangle" or len(mesh["counts"]) == 3
    step, steps = draw(either([0.1, 0.01, 0.2] + [0.5] * stiff)), draw(st.integers(1, 4))
    time = {
        "end": step * steps,
        "step": step,
        "scheme": draw(either(["backward-euler", "sdirk2", "ark4"])),
    }
    time |= draw(either([{}, {}, {"snapshots": 2}]))
    diffusions = either([1.0, 0.0, 0.0, 1e-3, 50.0])
    model = {
        "c1": draw(either([9, 0, 1] + [40] * stiff)),
        "c2": draw(either([0.02, 0, 0.4])),
        "c3": draw(either([5, 0, -1])),
        "epsilon": draw(either([0.1, 0, 3])),
        "d_y": draw(diffusions),
        "d_z": draw(diffusions),
    }
    ends = {"x1": ["inlet", "outlet"], "x2": ["top"] * (len(mesh["counts"]) > 1)}
    sides = [name for axis in ends if axis not in mesh["periodic"] for name in ends[axis]]
    names = sides + ["electrode", "boundary"] * is_file
    value, dirichlet = draw(fields()), {}
    for name in draw(some_of(names, 1 if plain else 2)):
        dirichlet[name] = draw(either([{"y": value, "z": 0}, {"y": value}, {"z": 0}]))
    control = {"tikhonov": draw(either([0.1, 1e-5, 0])), "sparsity": draw(either([0, 0.01, 1]))}
    bounds = [{"lower": -1, "upper": 1}, {"lower": 0, "upper": 2}, {"lower": -2, "upper": -0.1}]
    control |= draw(either(bounds + [{}, {"upper": 0}] * bool(control["tikhonov"])))
    regions = [f"x1 < {mesh['sizes'][0] * 0.6}"] + ["near"] * (is_file and mesh["counts"][0] > 1)
    control |= draw(either([{}, {}] + [{"region": region} for region in regions]))
    case = {
        "time": time,
        "model": model,
        "flow": draw(flows(mesh, is_file).filter(lambda flow: not (plain and "stokes" in flow))),
        "dirichlet": dirichlet,
        "initial": {"y": draw(fields()), "z": draw(either([0, 0.05]))},
        "source": {"y": draw(fields())},
        "control": control,
        "optimizer": draw(either(OPTIMIZERS)) | {"max_iterations": 40},
    }
    case |= draw(goals(step, steps))
    if not plain:
        case = draw(other_controls(draw(other_media(case, mesh, sides)), mesh, sides))
        case = draw(any_species(draw(other_flows(case, mesh))))
    mesh |= {"is_large": draw(st.booleans()), "writer": draw(either(range(len(WRITERS))))}
    mesh["degree"] = draw(either([1, 1, 2])) if len(mesh["counts"]) < 3 and not plain else 1
    return {"mesh": mesh, "case": case}


def in_another_format(drawn, mesh, folder):
    """Such a file has no names and no overlapping sides, so conditions name them."""
    length, height, *_ = drawn["mesh"]["sizes"]
    at = {"inlet": ("x1", 0), "outlet": ("x1", length), "top": ("x2", height)}
    sides = {name: f"abs({x} - {value}) < {1e-6 * height}" for name, (x, value) in at.items()}
    sides["boundary"] = "x1 > -1"
    if drawn["mesh"]["counts"][1] > 1:
        halves = {"upper": ">", "lower": "<="}
        sides |= {n: f"{sides['outlet']} and x2 {sign} {height / 2}" for n, sign in halves.items()}
    control = {
        key: 21 if value == "near" else value for key, value in drawn["case"]["control"].items()
    }
    domain = {"mesh": WRITERS[drawn["mesh"]["writer"]](mesh, folder).name, "scale": 8}
    fibred = {"initial": drawn["case"]["initial"] | {"y": "fibre1 / 2"}}
    changes = {"sides": sides, "control": control} | (fibred if "elem" in domain["mesh"] else {})
    return domain, drawn["case"] | changes


def write_case(drawn, folder):
    counts, sizes, kind, jitter = (drawn["mesh"][k] for k in ("counts", "sizes", "kind", "jitter"))
    case = dict(drawn["case"])
    if kind == "rectangle" and len(counts) < 3:
        domain = dict(zip(["length", "height"], sizes, strict=False))
        domain |= {"h": drawn["mesh"]["cell"], "periodic": drawn["mesh"]["periodic"]}
        if len(counts) == 2 and drawn["mesh"]["writer"] % 2:
            path = quadrilaterals(folder / "mesh.msh", sizes, domain["h"], domain["periodic"])
            domain = {"mesh": path.name}
    else:
        points, cells = box(counts, sizes, jitter)
        if kind == "pieces":
            island = box([1] * len(counts), [sizes[1]] * len(counts), offset=1.5 * sizes[0])
            points, cells = side_by_side((points, cells), island)
        groups = groups_of(points, cells, sizes[0], sizes[0] * (counts[0] // 2) / counts[0])
        domain = {"mesh": write_msh(folder / "mesh.msh", points, cells, groups).name}
        if drawn["mesh"]["writer"] and "'electrode'" not in str(case):
            domain, case = in_another_format(drawn, Marked(points / 8, cells, groups), folder)
    if isinstance(case["flow"].get("velocity"), dict):
        points, cells = box([5, 3, 2][: len(sizes)], [3 * sizes[0] + 2 * sizes[1], *sizes[1:]])
        points /= domain.get("scale", 1)
        write_flow(
            folder / "flow.vtu", points, cells, lambda *x: [6 + 2 * np.sin(x[1]), 1, 0][: len(x)]
        )
    if drawn["mesh"]["is_large"]:
        (folder / LARGE).touch()
    if (degree := drawn["mesh"].get("degree", 1)) > 1:
        domain["degree"] = degree
    text = tomli_w.dumps({"domain": domain} | case)
    (folder / "drawn.toml").write_text(text.replace("x2", "x1") if len(counts) == 1 else text)
    return folder / "drawn.toml"
