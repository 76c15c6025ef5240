"""The time stepper as a pyadjoint Block, from the controls to the smooth cost."""

from collections.abc import Callable, Iterable, Sequence

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc
from numpy import ndarray

from ..errors import InputError
from ..stepping.horizon import Horizon
from ..stepping.transposed import Derivatives
from ..unknowns.protocol import Unknowns
from .tapes import private_tape

Rows = Callable[[int], ndarray]  # of a gradient or an action, by step


def as_rows(functions: Iterable[fd.Function]) -> ndarray:
    return np.array([function.dat.data_ro for function in functions])


def _check_space(name: str, functions: Iterable[fd.Function], unknowns: Unknowns) -> None:
    """The arrays of another space would be read as values at our nodes."""
    for function in functions:
        space = function.function_space() if isinstance(function, fd.Function) else None
        if space != unknowns.functions:
            raise InputError(
                f"{name} must be Functions in the controls' own space, {unknowns.description}"
            )


class TimeStepperBlock(pyadjoint.Block):
    """Adjoint and Hessian values are Cofunctions: gradients times the controls' weights."""

    def __init__(self, horizon: Horizon, controls: Sequence[fd.Function]) -> None:
        super().__init__()
        self.horizon, self._unknowns, self.tolerance = horizon, horizon.discrete.unknowns, 0.0
        self.derivatives = Derivatives(horizon)
        self._weights = horizon.time.step * self._unknowns.weights
        self._dual, self._omega = self._unknowns.functions.dual(), horizon.discrete.cost.omega
        self._gradient: ndarray | None = None
        self._direction: ndarray | None = None
        for control in controls:
            self.add_dependency(control)

    def _check(self, inputs: Sequence[fd.Function]) -> None:
        _check_space("the controls", inputs, self._unknowns)
        if self.horizon.discrete.case_space.has_moved:
            raise InputError("the mesh has moved since the functional was made; make it again")

    def _free_dropped_functions(self) -> None:
        """On several ranks PETSc keeps their values until this."""
        if (comm := self.horizon.space.comm).size > 1:
            PETSc.garbage_cleanup(comm)  # Firedrake's own adds a slow sweep of all objects

    def solve(self, inputs: Sequence[fd.Function]) -> float:
        self._check(inputs)
        self._free_dropped_functions()
        self._gradient = self._direction = None
        self.horizon.solve(as_rows(inputs), self.tolerance)
        return self.horizon.cost

    def _control_at(self, inputs: Sequence[fd.Function]) -> ndarray:
        """pyadjoint may restore a tape's values without a replay, so they are compared."""
        self._check(inputs)
        known = self.horizon.control
        differs = known is None or not all(
            np.array_equal(row, given.dat.data_ro) for row, given in zip(known, inputs, strict=True)
        )
        if self.horizon.space.total(int(differs)):
            self.solve(inputs)
        assert self.horizon.control is not None
        return self.horizon.control

    def _gradient_at(self, inputs: Sequence[fd.Function]) -> ndarray:
        self._free_dropped_functions()
        self._control_at(inputs)
        if self._gradient is None:
            self._gradient = self.horizon.gradient(self.derivatives.adjoint())
        return self._gradient

    def _tangent_values(self) -> ndarray:
        direction = np.zeros((self.horizon.steps, self._unknowns.size))
        for row, dependency in zip(direction, self.get_dependencies(), strict=True):
            if dependency.tlm_value is not None:
                _check_space("the directions", [dependency.tlm_value], self._unknowns)
                row[:] = dependency.tlm_value.dat.data_ro
        return direction

    def recompute_component(self, inputs: list, *_: object) -> pyadjoint.AdjFloat:
        return pyadjoint.AdjFloat(self.solve(inputs))

    def prepare_evaluate_adj(self, inputs: list, seeds: list, _: list) -> Rows:
        """Each `prepare` gives a step's row of the gradient or of the action."""
        gradient = self._gradient_at(inputs)
        return lambda step: float(seeds[0]) * gradient[step]

    def evaluate_adj_component(
        self, inputs: list, seeds: list, variable: object, step: int, row_of: Rows
    ) -> fd.Cofunction:
        derivative = fd.Cofunction(self._dual)
        np.multiply(row_of(step), self._weights, out=derivative.dat.data_wo)
        return derivative

    def evaluate_tlm_component(self, inputs: list, *_: object) -> float:
        control = self._control_at(inputs)
        self._direction = direction = self._tangent_values()
        overlap = self._unknowns.total(np.einsum("ij,ij->j", control, direction) @ self._weights)
        return self.derivatives.tangent(direction) + self._omega * float(overlap)

    def evaluate_hessian(self, markings: bool = False) -> None:
        # pyadjoint expects a derivative first. Without one, the output's seed is 1.
        output = self.get_outputs()[0]
        if output.adj_value is None:
            output.adj_value = 1.0
        super().evaluate_hessian(markings=markings)

    def prepare_evaluate_hessian(
        self, inputs: list, hessian_inputs: list, adj_inputs: list, _: list
    ) -> Rows:
        gradient = self._gradient_at(inputs)
        if self._direction is None:
            self._direction = self._tangent_values()
            self.derivatives.tangent(self._direction)
        adjoints = self.derivatives.second_order_adjoint()
        action = self.horizon.add_gradient(adjoints, self._omega * self._direction)
        action *= float(adj_inputs[0])
        if float(hessian_inputs[0]):
            action += float(hessian_inputs[0]) * gradient
        return action.__getitem__

    def evaluate_hessian_component(
        self,
        inputs: list,
        second_seeds: list,
        seeds: list,
        variable: object,
        step: int,
        dependencies: list,
        row_of: Rows,
    ) -> fd.Cofunction:
        return self.evaluate_adj_component(inputs, seeds, variable, step, row_of)


def record_fast_tape(
    horizon: Horizon, control: ndarray, tolerance: float = 0.0
) -> pyadjoint.ReducedFunctional:
    """A ReducedFunctional of one Function per step, whose tape holds one TimeStepperBlock."""
    functions = [horizon.discrete.unknowns.function(row.copy()) for row in control]
    with private_tape() as tape:
        block = TimeStepperBlock(horizon, functions)
        block.tolerance = tolerance
        tape.add_block(block)
        with pyadjoint.stop_annotating():
            cost = pyadjoint.AdjFloat(block.solve(functions))
        block.add_output(cost.create_block_variable())
        # SciPy's optimisers, which pyadjoint calls, work in the Euclidean inner product.
        controls = [pyadjoint.Control(function, riesz_map="l2") for function in functions]
        return pyadjoint.ReducedFunctional(cost, controls, tape=tape)
