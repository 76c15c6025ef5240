"""How far the species are from their targets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..errors import InputError
from ..formulas.expressions import SPECIES
from ..formulas.names import VARIABLES, Names
from . import checks
from .fields import STEADY, Field, bound, check_field
from .model import Model
from .species import are_default, by_exact_names, with_spare
from .validation import refuse_z

_NATURAL = {"tracking": "natural_until", "terminal": "natural_at"}


@dataclass(frozen=True, init=False)
class Misfit:
    """A weighted distance to targets, or to the uncontrolled state.

    `NAME` is a species' target, by default 0, and `weight_NAME` a field that is nowhere negative.
    A species counts if either is given. Where the species are y, or y and z, each counts anyway.

    In a space-time misfit, `natural_until` takes the uncontrolled state up to that time, and
    `then` is "zero" or, to keep the state of that time, "hold". In a terminal misfit, `natural_at`
    takes its value at that time.
    """

    targets: Mapping[str, Field]
    weights: Mapping[str, Field]
    natural_until: float | None = None
    natural_at: float | None = None
    then: str = "zero"

    def __init__(
        self,
        /,
        y: Field = ...,
        z: Field = ...,
        weight_y: Field = ...,
        weight_z: Field = ...,
        natural_until: float | None = None,
        natural_at: float | None = None,
        then: str = then,
        *,
        targets: Mapping[str, Field] | None = None,
        weights: Mapping[str, Field] | None = None,
        **by_name: Field,
    ) -> None:
        keywords = {"y": y, "z": z, "weight_y": weight_y, "weight_z": weight_z, **by_name}
        given = {**(targets or {}), **{f"weight_{n}": w for n, w in (weights or {}).items()}}
        given |= {word: field for word, field in keywords.items() if field is not ...}
        vars(self).update(natural_until=natural_until, natural_at=natural_at, then=then)
        vars(self).update(targets={}, weights={})
        for word, field in given.items():
            is_weight = word.lower().startswith("weight_")
            if field is not None:
                table = vars(self)["weights" if is_weight else "targets"]
                table[word.partition("_")[2] if is_weight else word] = field
        checks.make_builtin(self)

    def __getattr__(self, name: str) -> Field:
        targets, species = vars(self).get("targets", {}), name.removeprefix("weight_")
        if species != name:
            return self.weights.get(species, float(species in (*targets, *SPECIES)))
        if name in (*targets, *SPECIES):
            return targets.get(name)
        raise AttributeError(f"this Misfit has no {name!r}")

    def weight(self, species: str, model: Model) -> Field:
        """0 for a species that does not count."""
        counts = species in self.targets or are_default(model.species)
        return self.weights.get(species, float(counts))

    def _check(self, key: str) -> None:
        """As the objective's `key`."""
        checks.choice(f"{key}.then", self.then, ("zero", "hold"))
        own, (other,) = _NATURAL[key], {*_NATURAL.values()} - {_NATURAL[key]}
        if getattr(self, other) is not None:
            raise InputError(f"{key} has no {other}; it takes {own}")
        if getattr(self, own) is not None and self.targets:
            raise InputError(
                f"{key} takes either {own} or the target {min(self.targets)}, not both"
            )
        if self.then == "hold" and self.natural_until is None:
            raise InputError(f'{key}.then = "hold" needs tracking.natural_until')

    def _of(self, key: str, model: Model) -> "Misfit":
        """With the model's names in its formulas, and the exact ones of its species."""
        known = with_spare(model.species)
        names = Names([*known, *(f"weight_{name}" for name in known), _NATURAL[key], "then"])
        targets = by_exact_names(key, bound(self.targets, model.scope), names)
        if stray := targets.keys() - {*known}:
            raise InputError(f"{key}.{min(stray)} must be written in lower case")
        if "z" not in model.species:
            refuse_z({key: targets})
            targets.pop("z", None)
        weights = by_exact_names(key, bound(self.weights, model.scope), names, "weight_")
        for name, weight in weights.items():
            allowed = STEADY if key == "terminal" and isinstance(weight, str) else VARIABLES
            check_field(f"{key}.weight_{name}", weight, allowed, signed=False)
        for name, target in targets.items():
            check_field(f"{key}.{name}", target)
        return replace(self, targets=targets, weights=weights)
