"""Fields over time, by name."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from firedrake import Function
from numpy import ndarray

from .space import Space


class Histories(Mapping[str, list[Function]]):
    """From an array (times, nodes) for each name. A Function takes longer to make than a small
    step does to solve, so those of a name are made when it is first asked for."""

    def __init__(self, space: Space, rows: Iterable[tuple[str, ndarray]] = ()) -> None:
        self.space, self._rows = space, dict(rows)
        self._functions: dict[str, list[Function]] = {}

    def __getitem__(self, name: str) -> list[Function]:
        if name not in self._functions:
            self._functions[name] = [self.space.function(row, name) for row in self._rows[name]]
        return self._functions[name]

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<the histories of {', '.join(self) or 'nothing'}>"

    def rows(self, name: str) -> ndarray:
        """This rank's values, with any change that a program has made to the Functions."""
        if name in self._functions:
            return np.array([function.dat.data_ro for function in self._functions[name]])
        return self._rows[name]
