"""A mesh or a flow as one archive. A run keeps one for a mesh that it made, and in place of files
that need companions, or hold far more than was used."""

import io
import json
import zipfile
from collections.abc import Mapping
from itertools import zip_longest

import numpy as np
from numpy import ndarray

from ..aliases import Table, Value
from ..errors import InputError
from ..problem.fields import SampledFlow
from .arrays import MeshArrays
from .grids import Block, Cells, Elements, in_space
from .shapes import SHAPES, SIMPLICES

FORMAT = 2  # 1 had no fibres, and only linear simplices in a flow
_CHOICES = "at", "field"
MAGIC = b"PK\x03\x04"


def _pack(kind: str, facts: Table, arrays: list[ndarray]) -> bytes:
    buffer, text = io.BytesIO(), json.dumps({"format": FORMAT, "kind": kind} | facts)
    np.savez(buffer, *arrays, facts=text)
    return buffer.getvalue()


def _unpack(kind: str, content: bytes) -> tuple[Table, list[ndarray]]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as saved:
            facts = json.loads(str(saved["facts"]))
            arrays = [saved[f"arr_{i}"] for i in range(len(saved.files) - 1)]
        is_newer, is_ours = facts["format"] > FORMAT, facts["kind"] == kind
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        is_newer = is_ours = False
    if is_newer:
        raise InputError(f"has format {facts['format']}, and needs a newer fhn_firedrake")
    if not is_ours:
        raise InputError(f"is a damaged archive, or one that holds no run's {kind}")
    return facts, arrays


def packed_elements(elements: Elements) -> bytes:
    facts = {
        "blocks": [(block.dimension, block.shape, block.groups) for block in elements.blocks],
        "names": [(*key, name) for key, name in elements.names.items()],
        "notes": elements.notes,
        "no_groups": elements.no_groups,
    }
    fibres = [block.fibres for block in elements.blocks if block.fibres is not None]
    nodes = [block.nodes for block in elements.blocks]
    return _pack("mesh", facts, [elements.points, *nodes, *fibres])


def unpacked_elements(content: bytes) -> Elements:
    facts, (points, *tables) = _unpack("mesh", content)
    count = len(facts["blocks"])
    rows = zip_longest(facts["blocks"], tables[:count], tables[count:])
    blocks = [Block(kind[0], kind[1], kind[2], nodes, fibres) for kind, nodes, fibres in rows]
    names = {(dimension, number): name for dimension, number, name in facts["names"]}
    return Elements(points, blocks, names, facts["notes"], facts.get("no_groups"))


def packed_flow(flow: SampledFlow, reference: Mapping[str, Value]) -> bytes:
    tables = [table for cells in flow.cells for table in (cells.nodes, cells.reference)]
    facts = {key: reference.get(key) for key in _CHOICES}
    return _pack(
        "flow",
        facts | {"shapes": [cells.shape for cells in flow.cells]},
        [flow.points, flow.values, *tables],
    )


def unpacked_flow(content: bytes, reference: Mapping[str, Value]) -> SampledFlow:
    facts, arrays = _unpack("flow", content)
    for key in reference.keys() & _CHOICES:
        if reference[key] != facts.get(key, reference.get("field")):  # format 1 does not say
            raise InputError(
                f"holds only the flow that its run used; for another flow.velocity.{key}, give"
                " the original file"
            )
    if facts["format"] == 1:
        points, nodes, values = arrays
        shape = SIMPLICES[nodes.shape[1] - 1]
        return SampledFlow(in_space(points), [Cells(shape, nodes, SHAPES[shape].reference)], values)
    points, values, *tables = arrays
    return SampledFlow(points, list(map(Cells, facts["shapes"], tables[::2], tables[1::2])), values)


def packed_arrays(mesh: MeshArrays, facts: Table) -> bytes:
    own = {name: list(getattr(mesh, name)) for name in ("sides", "regions")}
    arrays = [mesh.points, mesh.cells, *mesh.sides.values(), *mesh.regions.values()]
    return _pack("refined mesh", facts | own | {"periods": list(mesh.periods.items())}, arrays)


def unpacked_arrays(content: bytes) -> tuple[MeshArrays, Table]:
    facts, (points, cells, *groups) = _unpack("refined mesh", content)
    sides = dict(zip(facts["sides"], groups, strict=False))
    regions = dict(zip(facts["regions"], groups[len(sides) :], strict=True))
    return MeshArrays(points, cells, sides, regions, periods=dict(facts["periods"])), facts


def packed_resolution(mesh: MeshArrays | None, facts: Table) -> bytes:
    content = packed_arrays(mesh, {}) if mesh else b""
    return _pack("resolution", facts, [np.frombuffer(content, np.uint8)])


def unpacked_resolution(content: bytes) -> tuple[MeshArrays | None, Table]:
    facts, (mesh,) = _unpack("resolution", content)
    return unpacked_arrays(mesh.tobytes())[0] if len(mesh) else None, facts
