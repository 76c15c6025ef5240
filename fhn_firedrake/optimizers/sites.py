"""Directional sparsity, a group lasso: each site pays for the length of its whole history."""

import numpy as np
from numpy import ndarray

from .controls import ControlSpace

_LEAST_SCALE = 1e-100  # stands for 0 in a bracket, and its square does not underflow


def _dots(a: ndarray, b: ndarray) -> ndarray:
    return np.einsum("ij,ij->j", a, b)


def _lengths(columns: ndarray) -> ndarray:
    return np.sqrt(_dots(columns, columns))


def _over(numerator: ndarray | float, lengths: ndarray) -> ndarray:
    """0 at the sites that are off."""
    return numerator / np.where(lengths > 0, lengths, np.inf)


def _shrinking(columns: ndarray, threshold: float) -> ndarray:
    """The factors that shorten the columns by `threshold`, or to nothing."""
    lengths = _lengths(columns)
    return _over(np.maximum(lengths - threshold, 0), lengths)


def _scales(point: ndarray, lower: ndarray, upper: ndarray, threshold: float) -> ndarray:
    """For each column v, the theta in [0, 1] at which clip(theta v) is the prox.

    It solves theta = r / (r + threshold), with r the length of clip(theta v).
    """
    from scipy.optimize.elementwise import find_root

    def excess(theta: ndarray, sites: ndarray) -> ndarray:
        stretched = np.clip(theta * point[:, sites], lower[:, sites], upper[:, sites]) / theta
        # It falls as theta grows. Bounded, it is nearer a straight line for the root finder.
        return 1 - theta - threshold / np.maximum(_lengths(stretched), threshold / 2)

    sites = np.arange(point.shape[1])
    scales = np.zeros(len(sites))
    if len(on := sites[excess(np.full(len(sites), _LEAST_SCALE), sites) > 0]):
        scales[on] = find_root(excess, (_LEAST_SCALE, 1.0), args=(on,)).x
    return scales


class SiteSpace(ControlSpace):
    """A site is a column, and the L1 term weighs the columns' Euclidean lengths."""

    def l1_cost(self, control: ndarray) -> float:
        return self.sparsity * self.total(float(_lengths(control) @ self.weights))

    def l1_gradient(self, control: ndarray) -> ndarray:
        return control * _over(self.sparsity, _lengths(control))

    def add_l1_curvature(self, action: ndarray, control: ndarray, direction: ndarray) -> ndarray:
        """A length bends across its vector, and not along it."""
        lengths = _lengths(control)
        unit = _over(control, lengths)
        action += (direction - unit * _dots(unit, direction)) * _over(self.sparsity, lengths)
        return action

    def passes_no_kink(self, target: ndarray, control: ndarray) -> ndarray:
        return _dots(target, control) > 0

    def prox_rate(self, control: ndarray, velocity: ndarray, step: float) -> ndarray:
        # Solves (1 + step * curvature) rate = velocity - l1_gradient, by Sherman and Morrison.
        lengths, free = _lengths(control), self.free(control)
        unit, bend = _over(control, lengths) * free, _over(step * self.sparsity, lengths)
        rate = velocity * free - self.sparsity * unit
        held = np.maximum(1 - _dots(unit, unit), 0)
        rate += unit * (bend * _dots(unit, rate) / (1 + bend * held))
        return rate / (1 + bend)

    def prox(self, point: ndarray, step: float) -> ndarray:
        """Scales each site and clips it, in place. The scale depends on what is clipped."""
        threshold = step * self.sparsity
        scales = _shrinking(point, threshold)
        shrunk = point * scales
        meets_box = ((shrunk < self.lower) | (shrunk > self.upper)).any(axis=0)
        if threshold and meets_box.any():
            values, lower, upper = (
                np.broadcast_to(each, point.shape)[:, meets_box]
                for each in (point, self.lower, self.upper)
            )
            scales[meets_box] = _scales(values, lower, upper, threshold)
        point *= scales
        return np.clip(point, self.lower, self.upper, out=point)

    def free(self, control: ndarray) -> ndarray:
        return (control > self.lower) & (control < self.upper) & control.any(axis=0)

    def zeta(self, control: ndarray, gradient: ndarray) -> ndarray:
        return self._less_the_ball(
            control, self._projected(control, gradient + self.l1_gradient(control))
        )

    def subgradient(self, control: ndarray, gradient: ndarray) -> ndarray:
        return self._less_the_ball(control, gradient + self.l1_gradient(control))

    def _less_the_ball(self, control: ndarray, slope: ndarray) -> ndarray:
        """At a site that is off, the subdifferential is a ball."""
        slope *= np.where(control.any(axis=0), 1, _shrinking(slope, self.sparsity))
        return slope
