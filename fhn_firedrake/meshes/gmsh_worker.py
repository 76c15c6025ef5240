"""Reads a mesh with Gmsh's own module, and stores it as arrays.

It runs in a process of its own, since Gmsh can crash on a damaged file, and keeps one model for
the whole process, which may be the user's.

usage: gmsh_worker.py MESH ARRAYS.npz MAJOR_VERSION
"""

import json
import sys

import numpy as np


def _parts_held() -> int:
    from gmsh import model

    entities = model.getEntities(model.getDimension())
    entities = [each for each in entities if len(model.mesh.getElementTypes(*each))]
    entities = [each for each in entities if not model.getType(*each).startswith("Ghost")]
    return len({part for entity in entities for part in model.getPartitions(*entity)})


def main(source: str, target: str, version: str) -> None:
    import gmsh

    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    # In format 2 each element names its own group. Gmsh would give that group to all elements
    # with the same elementary tag, which other programs leave at 0. So the group is made the tag.
    by_element = version == "2"
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.logger.start()
    gmsh.merge(source)
    model = gmsh.model
    facts = {
        "repeats_nodes": any("duplicate node" in line for line in gmsh.logger.get()),
        "elements": sum(map(len, model.mesh.getElements()[1])),
        "is_a_part": not by_element and _parts_held() < model.getNumberOfPartitions(),
    }
    if model.getNumberOfPartitions():
        model.mesh.unpartition()
    numbers, points, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    arrays, blocks = [points.reshape(-1, 3)[order]], []
    for dimension, tag in model.getEntities():
        groups = [tag] if by_element else model.getPhysicalGroupsForEntity(dimension, tag)
        for kind, elements, nodes in zip(*model.mesh.getElements(dimension, tag), strict=True):
            shape = model.mesh.getElementProperties(kind)[0].split()[0].lower()
            blocks.append((dimension, shape, [abs(int(group)) for group in groups if group]))
            arrays.append(np.searchsorted(numbers[order], nodes).reshape(len(elements), -1))
    np.savez(target, *arrays, facts=json.dumps(facts | {"blocks": blocks}))


if __name__ == "__main__":
    main(*sys.argv[1:])
