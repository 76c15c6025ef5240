"""The medium: its kinetics, diffusion and flow, and its initial and boundary values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

from ..errors import InputError, suggestion
from ..formulas.expressions import SPECIES, Scope
from ..formulas.names import Names
from . import checks
from .fields import Field, bound, by_value, is_zero
from .species import are_default, by_exact_names, named_rates, with_spare
from .validation import COEFFICIENTS, check_model, refuse_z

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry

BySide = Mapping[int, Mapping[str, Field]]
DEGREES = range(1, 5)
_OF_FIELDS = ("initial", "source", "dirichlet", "flux", "diffusions")
_TABLES = (*_OF_FIELDS, "parameters", "definitions", "units")
_WITH_FORMULAS = ("velocity", "pulse", "kinetics", *_OF_FIELDS, *COEFFICIENTS)


@dataclass(frozen=True, init=False)
class Model:
    """Species that react, diffuse and flow, on a mesh of intervals, triangles or tetrahedra.

    `kinetics` takes the place of FitzHugh-Nagumo's, and of c1, c2, c3 and epsilon. It maps each
    species to its rate: a formula, or a function of the species, the control and t that its
    arguments name. It may also be one function from (y, z) or (y, z, t) to the rates of y and z,
    or of y alone. Every formula of a problem may use the `parameters` and `definitions` by name.

    `initial` and `source` map species to fields, and default to 0. `dirichlet` maps a side's
    marker to such a dictionary, and so does `flux`, with "uptake_NAME" besides. Whatever they
    leave out is homogeneous Neumann. `d_NAME` is a species' diffusion, and may be a matrix. The
    flow `carries` all species unless some are named, and `pulse` is its factor in time.

    The control is added to the rate of `control_species`, by default the first, or else enters
    where a rate uses its `control_name`. `units` are labels of t, x, the species and the control.

    `degree`, from 1 to 4, is that of the species in each cell. With a named scheme "auto" is 1.
    """

    mesh: "MeshGeometry"
    velocity: Field
    initial: Mapping[str, Field]
    dirichlet: BySide
    source: Mapping[str, Field]
    kinetics: Callable | Mapping[str, Field] | None
    parameters: Mapping[str, float]
    flux: BySide
    pulse: Field
    definitions: Mapping[str, str | float]
    carries: Sequence[str] | None
    control_name: str | None
    control_species: str | None
    units: Mapping[str, str]
    diffusions: Mapping[str, Field]
    degree: int | str
    c1: Field = 9.0
    c2: Field = 0.02
    c3: Field = 5.0
    epsilon: Field = 0.1

    def __init__(
        self,
        mesh: "MeshGeometry",
        velocity: Field = None,
        initial: Mapping[str, Field] | None = None,
        dirichlet: BySide | None = None,
        source: Mapping[str, Field] | None = None,
        c1: Field = c1,
        c2: Field = c2,
        c3: Field = c3,
        epsilon: Field = epsilon,
        d_y: Field = ...,
        d_z: Field = ...,
        kinetics: Callable | Mapping[str, Field] | None = None,
        parameters: Mapping[str, float] | None = None,
        flux: BySide | None = None,
        pulse: Field = None,
        *,
        definitions: Mapping[str, str | float] | None = None,
        carries: Sequence[str] | None = None,
        control_name: str | None = None,
        control_species: str | None = None,
        units: Mapping[str, str] | None = None,
        diffusions: Mapping[str, Field] | None = None,
        degree: int | str = "auto",
        **d_by_name: Field,
    ) -> None:
        given, own = locals(), vars(self)
        own.update({each.name: checks.builtin(given[each.name]) for each in fields(self)})
        for name in _TABLES:
            own[name] = {} if own[name] is None else own[name]
            checks.instance_of(name, own[name], Mapping)
        if not (kinetics is None or callable(kinetics)):
            own["kinetics"] = named_rates(self.kinetics, {*self.parameters, *self.definitions})
        if self.degree != "auto" and (
            not isinstance(self.degree, int) or self.degree is True or self.degree not in DEGREES
        ):
            raise InputError(f'domain.degree must be "auto", 1, 2, 3 or 4, not {self.degree!r:.80}')
        scope = self.scope  # which checks the names
        own.update(self._by_species(checks.builtin({"d_y": d_y, "d_z": d_z, **d_by_name})))
        own.update({name: bound(own[name], scope) for name in _WITH_FORMULAS})
        check_model(self)

    def _by_species(self, keywords: Mapping[str, Field]) -> dict[str, object]:
        """The fields that name species, by their exact names."""
        known = with_spare(self.species)
        spare = known[len(self.species) :]
        names, rates = Names(known), Names(f"d_{name}" for name in known)
        labelled = Names([*"tx", *known, self.control_label])
        in_fluxes = Names([*known, *(f"uptake_{name}" for name in known)])

        def table(key: str, given: Mapping[str, Field], names: Names = names) -> dict[str, Field]:
            found = by_exact_names(key, given, names)
            if spare:
                refuse_z({key: found})
            return {n: found[n] for n in found if n.removeprefix("uptake_") not in spare}

        for word in keywords:
            if not word.startswith("d_"):
                hint = suggestion(word, [*(f.name for f in fields(self)), f"d_{known[0]}"])
                raise InputError(f"a Model takes no {word!r}; {hint}")
        changed = {word[2:]: d for word, d in keywords.items() if d is not ...}
        kept = {name: d for name, d in self.diffusions.items() if name not in changed}
        changed = {name: d for name, d in changed.items() if d is not None}
        return {
            "initial": table("initial", self.initial),
            "source": table("source", self.source),
            "dirichlet": {n: table(f"dirichlet.{n}", t) for n, t in self.dirichlet.items()},
            "flux": {n: table(f"flux.{n}", t, in_fluxes) for n, t in self.flux.items()},
            "diffusions": by_exact_names("model", kept, rates, "d_")
            | by_exact_names("model", changed, rates, "d_"),
            "units": by_exact_names("units", self.units, labelled),
        }

    def __getattr__(self, name: str) -> Field:
        if name.startswith("d_") and name[2:] in with_spare(self.species):
            return self.diffusion(name[2:])
        raise AttributeError(f"'Model' object has no attribute {name!r}")

    @cached_property
    def species(self) -> tuple[str, ...]:
        return tuple(self.kinetics) if isinstance(self.kinetics, Mapping) else SPECIES

    @cached_property
    def scope(self) -> Scope:
        for name, value in self.parameters.items():
            checks.finite(f"parameters.{name}", value)
        return Scope(self.parameters, self.definitions, self.species, self.control_name)

    @cached_property
    def names(self) -> Names:
        """Finds its species."""
        return Names(self.species)

    @cached_property
    def carried(self) -> tuple[str, ...]:
        given = self.species if self.carries is None else self.carries
        words = given if isinstance(given, list | tuple | set | frozenset) else [given]
        named = {self.names.resolve("flow.carries has", word) for word in words}
        return tuple(name for name in self.species if name in named)

    @cached_property
    def added_to(self) -> str | None:
        """The species whose rate the control is added to."""
        if self.control_species is None:
            return self.species[0] if self.control_name is None else None
        if self.control_name is not None:
            raise InputError("control takes either name or species, not both")
        return self.names.resolve("control.species is", self.control_species)

    @property
    def control_label(self) -> str:
        """The control's name in figures and files."""
        return self.control_name or ("control" if "u" in self.species else "u")

    def as_it_is(self) -> "Model":
        """Itself, unless a program has changed a parameter or a definition in place."""
        is_unchanged = self.scope.given == {**self.parameters, **self.definitions}
        return self if is_unchanged else replace(self)

    def diffusion(self, species: str) -> Field:
        return self.diffusions.get(species, float(are_default(self.species)))

    def transports(self, species: Sequence[str]) -> dict[tuple, list[str]]:
        """Those of them that are not fixed, by all that shapes their transport. The first of that
        says whether the flow carries them."""
        velocity = self.velocity if isinstance(self.velocity, list | tuple) else [self.velocity]
        flows, groups = not all(map(is_zero, velocity)), dict[tuple, list[str]]()
        for name in species:
            is_carried, d = flows and name in self.carried, self.diffusion(name)
            uptakes = {side: given.get(f"uptake_{name}") for side, given in self.flux.items()}
            if is_carried or not all(map(is_zero, (d, *uptakes.values()))):
                key = is_carried, self.dirichlet_sides(name), by_value([d, uptakes])
                groups.setdefault(key, []).append(name)
        return groups

    def dirichlet_sides(self, species: str) -> tuple[int, ...]:
        return tuple(sorted(int(n) for n, given in self.dirichlet.items() if species in given))

    def _check_one_species(self) -> None:
        """For a function that turns out to give one rate."""
        sides = {f"{k}.{n}": t for k in ("dirichlet", "flux") for n, t in getattr(self, k).items()}
        refuse_z({"initial": self.initial, "source": self.source} | sides)
