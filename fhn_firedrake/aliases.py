"""Names for the types that recur. Importing them loads no library."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

# The contents of a TOML or JSON file, whose values are checked as they are read.
Table: TypeAlias = dict[str, Any]
Value: TypeAlias = Any
PetscOptions: TypeAlias = Mapping[str, str | float | bool]

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm as Comm
else:
    Comm = object
