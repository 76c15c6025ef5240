"""Names for the types that recur. Importing them loads no library."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

# The contents of a TOML or JSON file, whose values are checked as they are read.
Table: TypeAlias = dict[str, Any]
Value: TypeAlias = Any
PetscOptions: TypeAlias = Mapping[str, str | float | bool]
# Is told how many steps of some work are done, of how many if that is known, and a cost if any.
OnStep: TypeAlias = Callable[[int, int | None, float | None], object]

OnStage: TypeAlias = Callable[[str], object]  # is told the name of each stage of some work

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm as Comm
else:
    Comm = object
