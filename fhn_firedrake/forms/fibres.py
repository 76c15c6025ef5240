"""The fibres of a mesh, which belong to it as its markers do, and which formulas use by name."""

from weakref import WeakKeyDictionary

import firedrake as fd
from firedrake.mesh import MeshGeometry
from numpy import ndarray

# Arrays, since a Function would keep its mesh alive.
_DIRECTIONS: WeakKeyDictionary[MeshGeometry, ndarray] = WeakKeyDictionary()


def fibre_space(mesh: MeshGeometry) -> fd.FunctionSpace:
    return fd.VectorFunctionSpace(mesh, "DG", 0, dim=3)


def set_fibres(fibres: fd.Function) -> None:
    _DIRECTIONS[fibres.function_space().mesh()] = fibres.dat.data_ro.copy()


def fibres_of(mesh: MeshGeometry) -> fd.Function | None:
    if mesh not in _DIRECTIONS:
        return None
    fibres = fd.Function(fibre_space(mesh))
    fibres.dat.data_wo[:] = _DIRECTIONS[mesh]
    return fibres
