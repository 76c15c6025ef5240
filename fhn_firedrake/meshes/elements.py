"""What a reader finds in a file, before any check."""

from dataclasses import dataclass, field

from numpy import ndarray

_MESHIO_SHAPES = {"quad": "quadrilateral", "wedge": "prism", "tetra": "tetrahedron"}


@dataclass(frozen=True)
class Block:
    """Elements of one shape, a row of point indices each, and the groups that all are in.

    A row of higher order starts with the corners.
    """

    dimension: int
    shape: str
    groups: list[int]
    nodes: ndarray


@dataclass(frozen=True)
class Elements:
    """`names` are by dimension and group. `no_groups` says why there may be none."""

    points: ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    no_groups: str | None = None


def shape_of(meshio_type: str) -> str:
    shape = meshio_type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    return "line" if shape == "curve" else _MESHIO_SHAPES.get(shape, shape)
