"""Symmetric quadrature on tetrahedra.

Which corner of a cell comes first depends on the number of ranks, so a rule must be symmetric. Of
Firedrake's on tetrahedra, only that of degree 5 is. The others here solve the moment equations,
with positive weights and all points inside.
"""

from functools import cache
from itertools import permutations

import numpy as np
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

# By degree, a weight and three barycentric coordinates for each orbit of points.
_ORBITS = {
    6: (
        (0.010077211055322, 0.040673958534614, 0.040673958534614, 0.040673958534614),
        (0.055357181543650, 0.032986329573168, 0.322337890142277, 0.322337890142277),
        (0.039922750258176, 0.214602871259139, 0.214602871259139, 0.214602871259139),
        (0.048214285714284, 0.063661001875016, 0.063661001875016, 0.269672331458318),
    ),
    8: (
        (0.040925402494612, 0.056954354461998, 0.314348548512667, 0.314348548512667),
        (0.006937995749684, 0.040991728386382, 0.040991728386382, 0.040991728386382),
        (0.053645832882961, 0.184563408420398, 0.184563408420398, 0.184563408420398),
        (0.025205256630056, 0.104771403376033, 0.104771403376033, 0.104771403376033),
        (0.035983430595998, 0.063891286186029, 0.063891286186029, 0.436108713813971),
        (0.007167511124234, 0.021559279957126, 0.021559279957126, 0.238096625649281),
        (0.015935944325330, 0.009280040471966, 0.204305750601781, 0.204305750601781),
    ),
}


class _Rule(QuadratureRule):
    @property
    def ufl_signature(self) -> str:
        return repr(self)


@cache
def _rule(degree: int) -> QuadratureRule:
    points, weights = [], []
    for weight, *three in _ORBITS[degree]:
        last = 1 - sum(three)
        orbit = sorted(
            {*permutations([*three, three[-1] if np.isclose(last, three[-1]) else last])}
        )
        points += [each[1:] for each in orbit]
        weights += [weight / 6] * len(orbit)
    return _Rule(PointSet(np.array(points)), weights, ref_el=ufc_simplex(3))


def cell_rule(dimension: int, degree: int, wanted: int) -> tuple[int, QuadratureRule | None]:
    """The order of one for species of this degree, and the rule unless it is Firedrake's own."""
    if dimension < 3:
        return wanted, None
    if degree == 1 or wanted <= 5:
        return 5, None
    order = next((each for each in _ORBITS if each >= wanted), max(_ORBITS))
    return order, _rule(order)
