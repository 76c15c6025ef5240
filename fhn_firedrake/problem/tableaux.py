"""The time-stepping schemes, as Butcher tableaux."""

import math
from dataclasses import dataclass
from functools import cached_property

Row = tuple[float, ...]


@dataclass(frozen=True)
class Tableau:
    """A singly diagonally implicit Runge-Kutta method. `a` has its rows up to the diagonal.

    The state is stepped by the last stage, so its method must be stiffly accurate.
    """

    a: tuple[Row, ...]
    b: Row
    order: int

    @property
    def stages(self) -> int:
        return len(self.b)

    @property
    def diagonal(self) -> float:
        return self.a[0][0]

    @cached_property
    def c(self) -> Row:
        return tuple(map(math.fsum, self.a))

    def _in_stages(self, weights: Row, bases: list[Row]) -> Row:
        """The old state plus these multiples of the slopes, as a combination of it and the stages.
        A stage's slope is how far it lies from its base, over the diagonal."""
        combination = [1.0, *(weight / self.diagonal for weight in weights)]
        for weight, base in zip(weights, bases, strict=True):
            for known, share in enumerate(base):
                combination[known] -= weight / self.diagonal * share
        return tuple(combination)

    @cached_property
    def bases(self) -> list[Row]:
        """Each stage is an implicit Euler step of `diagonal` times the step, from this combination
        of the old state and the earlier stages."""
        bases: list[Row] = []
        for row in self.a:
            bases.append(self._in_stages(row[:-1], bases))
        return bases

    @cached_property
    def update(self) -> Row:
        """The new state, as a combination of the stages. With L-stability the old has no share."""
        return self._in_stages(self.b, self.bases)[1:]

    @cached_property
    def adjoint(self) -> "Tableau":
        """The method whose steps back in time are this one's transpose (Hager 2000). Its first
        stage goes with this one's last."""
        a, b, back = self.a, self.b, range(self.stages)[::-1]
        rows = tuple(tuple(b[j] * a[j][i] / b[i] for j in back if j >= i) for i in back)
        return Tableau(rows, b[::-1], self.order)


_GAMMA = 1 - math.sqrt(0.5)  # Alexander 1977
SCHEMES = {
    "backward-euler": Tableau(a=((1.0,),), b=(1.0,), order=1),
    "sdirk2": Tableau(a=((_GAMMA,), (1 - _GAMMA, _GAMMA)), b=(1 - _GAMMA, _GAMMA), order=2),
}
