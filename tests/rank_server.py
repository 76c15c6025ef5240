"""Under mpiexec: prints the figures of each case file that is named on standard input."""

import json
import sys
import time
from pathlib import Path

import fhn_firedrake as fhn

# isort: split
from helpers import as_if_large, functional, wavy
from mpi4py import MPI
from random_problems import LARGE

from fhn_firedrake.errors import InputError, SolveError


def figures(case, comm):
    try:
        problem = fhn.load(case, comm=comm)
        found = {}
        for name in ("od", "do"):
            ours, space = functional(problem, name)
            control, direction = (wavy(ours.horizon.discrete, seed) for seed in (0, 1))
            found["cost"] = [ours.value(control)]
            vectors = {name: ours.gradient()}
            if name == "do":
                vectors["hessian"] = ours.hessian_action(direction)
            for key, vector in vectors.items():
                along = space.inner(vector, direction) / space.norm(direction)
                found[key] = [space.norm(vector), along]
        # Only a convex problem must lead two searches to one optimum, so the others stop early.
        limit = {"max_iterations": 1, "method": "ncg"} if problem.model.c1 else {}
        result = fhn.optimize(
            fhn.load(case, {f"optimizer.{k}": v for k, v in limit.items()}, comm=comm)
        )
    except (InputError, SolveError) as error:
        return {"error": str(error)}
    folder = result.save(case.with_name(f"on-{comm.size}"), plots=False)
    return found | {"summary": result.summary, "folder": str(folder)}


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    while True:
        line = world.rank or sys.stdin.readline().strip()
        meeting = world.Ibarrier()
        while not meeting.Test():  # a blocking call would keep a core busy
            time.sleep(0.02)
        if not (line := world.bcast(line)):
            break
        with as_if_large(Path(line).with_name(LARGE).exists()):
            answer = figures(Path(line), world)
        if world.rank == 0:
            print(json.dumps(answer), flush=True)
