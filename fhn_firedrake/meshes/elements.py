"""A file's mesh and its groups, before any check."""

from dataclasses import dataclass, field

from numpy import ndarray


@dataclass(frozen=True)
class Block:
    """Elements of one shape, a row of point indices each, and the groups that all are in.

    A row of higher order starts with the corners. `fibres` has a direction for each row.
    """

    dimension: int
    shape: str
    groups: list[int]
    nodes: ndarray
    fibres: ndarray | None = None


@dataclass(frozen=True)
class Elements:
    """`names` are by dimension and group. `no_groups` says why there may be none.

    Each of the `links` has the pairs of points that join one periodic side to another. `flaw` says
    why nothing should be solved on the mesh.
    """

    points: ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    no_groups: str | None = None
    links: list[ndarray] = field(default_factory=list)
    flaw: str | None = None
