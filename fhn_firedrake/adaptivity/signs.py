"""The species that their rates and data keep from being negative, by interval arithmetic.

That is so if each one's rate is not negative where it is 0 and none of the others is negative: the
rates are quasi-positive.
"""

import numpy as np
from numpy import ndarray
from ufl.core.expr import Expr

from ..forms.fields import Translator
from ..parallel import largest
from ..problem.fields import Field, Series
from ..stepping.discrete import Discrete
from .parts import TIME, enclosure

_HUGE = 1e30  # for no limit, since 0 times infinity is undefined
_ANY, _NOT_NEGATIVE = (-_HUGE, _HUGE), (0.0, _HUGE)


def never_negative(discrete: Discrete, *controls: ndarray | float) -> set[str]:
    """Under any control within the range of these. One of which that cannot be shown is left out.
    Collective."""
    system, space, actuators = discrete.system, discrete.space, discrete.problem.actuators
    model, kinetics = system.model, system.kinetics
    translated = Translator(model.mesh, kinetics.time, kinetics.species)
    box = {**dict(enumerate(space.bounds.T.tolist())), TIME: [0.0, discrete.time.end]}
    ranges: dict[int, tuple[float, float]] = {}

    def least(field: Field | Expr) -> float:
        if isinstance(field, Series):
            return -_HUGE
        expression = field if isinstance(field, Expr) and ranges else translated("", field)
        return float(enclosure(expression, kinetics.time, box, ranges)[0])

    lowest, highest = (
        sign * largest(space.comm, min(max(np.max(sign * n, initial=0) for n in controls), _HUGE))
        for sign in (-1, 1)
    )
    is_dose = all(least(each.shape) >= 0 for each in actuators.values())
    dose = (lowest, highest) if is_dose or lowest == highest else _ANY
    gains = [*kinetics.gains.items()]
    gains += [(system.species.index(n.species), 1.0) for n in actuators.values() if n.species]
    drained = {system.species[row] for row, gain in gains if min(gain * end for end in dose) < 0}
    tables = [model.initial, model.source, *model.dirichlet.values(), *model.flux.values()]
    fields = {
        name: [
            translated("", t[name]) for t in tables if name in t and not isinstance(t[name], Series)
        ]
        for name in system.species
    }
    found = {
        name for name in system.species if not any(isinstance(t.get(name), Series) for t in tables)
    } - drained

    def stays(name: str) -> bool:
        ranges.update(
            {id(x): _NOT_NEGATIVE if n in found else _ANY for n, x in kinetics.species.items()}
        )
        ranges.update(
            {id(kinetics.species[name]): (0.0, 0.0)} | dict.fromkeys(map(id, kinetics.inputs), dose)
        )
        rate = kinetics.stated.get(system.species.index(name))
        return all(least(each) >= 0 for each in [*fields[name], *[rate] * (rate is not None)])

    while lost := {name for name in sorted(found) if not stays(name)}:
        found -= lost
    return found
