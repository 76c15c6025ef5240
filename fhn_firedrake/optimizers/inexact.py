"""Inexact evaluation: on the way, costs and gradients need only be good enough to steer."""

from dataclasses import replace

from numpy import ndarray

from .iterate import Iterate


class BestSoFar:
    """The lowest of the iterates that were reported. An inexact cost may hide a rise, so one is
    kept for each kind of cost: exact, inexact as computed, and inexact as reported."""

    tolerance: float = 0.01  # of the cost: one sweep for each time step mostly gives that
    fast_contraction: float = 0.3  # of zeta in a step, which leaves a tenth of the gap
    most_steps_left: float = 100  # the gains of a slow run that may be counted on
    least_rise: float = 1e-8  # of the cost: a smaller one is not worth another solve

    def __init__(self, first: Iterate) -> None:
        self._last = first
        self._found: dict[str, tuple[float, ndarray]] = {}

    def add(self, point: Iterate) -> Iterate:
        """Returns the point as it is to be reported."""
        cost = self._reported_cost(point)
        self._last = reported = point if cost == point.cost else replace(point, cost=cost)
        inexact = {"computed": point.cost, "reported": reported.cost}
        for kind, cost in (inexact if point.tolerance else {"exact": point.cost}).items():
            if kind not in self._found or cost <= self._found[kind][0]:
                self._found[kind] = cost, point.control
        return reported

    def _reported_cost(self, point: Iterate) -> float:
        """Where the noise may exceed all that is left to gain, an inexact cost could be one that no
        control has. It is then raised by its noise, though not above the last one reported."""
        if not (point.tolerance and point.noise > 0):
            return point.cost
        before = self._last
        next_gain = min(point.step * point.zeta_norm**2 / 2, before.cost - point.cost)
        # Slow convergence leaves many steps' worth, but a large error does not count on that.
        room = min(max(point.tolerance * point.cost / point.noise, 1), self.most_steps_left)
        is_fast = point.zeta_norm < self.fast_contraction * before.zeta_norm
        if point.noise <= (1 if is_fast else room) * next_gain:
            return point.cost
        return min(point.cost + point.noise, max(before.cost, point.cost))

    def take_below(self, point: Iterate, margin: float) -> list[ndarray]:
        """The controls that seemed better than `point`. Each is given out once."""
        below: dict[int, ndarray] = {}
        for kind, (cost, control) in list(self._found.items()):
            least = 0.0 if kind == "exact" else self.least_rise * point.cost
            if cost < point.cost - max(margin, point.noise, least):
                del self._found[kind]
                below[id(control)] = control
        return [control for control in below.values() if control is not point.control]
