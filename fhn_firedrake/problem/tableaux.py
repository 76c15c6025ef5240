"""The time-stepping schemes, as Butcher tableaux."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

Row = tuple[float, ...]


@dataclass(frozen=True)
class Tableau:
    """A stiffly accurate, singly diagonally implicit Runge-Kutta method, whose first stage may be
    explicit. `a` has its rows up to the diagonal. An additive method has `explicit` rows too, below
    the diagonal, for a reaction that is not stiff.

    A step's *record* has a state for each stage. That of an additive method also has those at the
    step's middle and at its end.
    """

    a: tuple[Row, ...]
    order: int
    explicit: tuple[Row, ...] = ()

    @property
    def b(self) -> Row:
        return self.a[-1]

    @property
    def stages(self) -> int:
        return len(self.a)

    @property
    def diagonal(self) -> float:
        return self.b[-1]

    @cached_property
    def c(self) -> Row:
        """The times of a record's states."""
        return (*map(math.fsum, self.a), *(0.5, 1.0) * bool(self.explicit))

    @cached_property
    def quadrature(self) -> Row:
        """The weights of a record's states in an integral over time. A negative one would let a
        misfit fall below 0, so an additive method takes Simpson's rule."""
        return (1 / 6, *[0.0] * (self.stages - 2), 1 / 6, 2 / 3, 0.0) if self.explicit else self.b

    @cached_property
    def predictors(self) -> list[ndarray]:
        """For each stage, the weights of the earlier ones in a guess of it: a parabola in time, as
        their own order is 2."""
        powers = np.vander(self.c, 3, increasing=True)
        return [powers[i, :i] @ np.linalg.pinv(powers[:i, :i]) for i in range(self.stages)]

    @cached_property
    def middle(self) -> Row:
        """The combination of the stages for which Simpson's rule gives the mean that the weights
        do. Their errors then cancel as they do under those, which keeps the method's order."""
        return tuple(1.5 * (b - w) for b, w in zip(self.b, self.quadrature, strict=False))


_GAMMA = 1 - math.sqrt(0.5)  # Alexander 1977

# ARK4(3)6L[2]SA (Kennedy and Carpenter 2003)
# fmt: off
_ARK4 = Tableau(
    a=(
        (0.0,),
        (1 / 4, 1 / 4),
        (8611 / 62500, -1743 / 31250, 1 / 4),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4),
        (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
         2285395 / 8070912, 1 / 4),
        (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4),
    ),
    order=4,
    explicit=(
        (),
        (1 / 2,),
        (13861 / 62500, 6889 / 62500),
        (-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
         9408046702089 / 11113171139209),
        (-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
         12662868775082 / 11960479115383, 3355817975965 / 11060851509271),
        (647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
         3354512671639 / 8306763924573, 4040 / 17871),
    ),
)
# fmt: on

SCHEMES = {
    "backward-euler": Tableau(a=((1.0,),), order=1),
    "sdirk2": Tableau(a=((_GAMMA,), (1 - _GAMMA, _GAMMA)), order=2),
    "ark4": _ARK4,
}
