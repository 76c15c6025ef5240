"""How far the next level refines the mesh and the step. Nothing here is collective."""

import math

import numpy as np
from numpy import ndarray

from .estimates import Estimate

SPACE_ORDER = 2
_AIM = 0.55  # of the allowed error: the rest is for the doubt that the last level inherits
_FALL = 4  # of a part of the error, from one level to the next
_LEAST_FALL = 2  # for a refinement to show an order
_MOST_SPLITS = 2
_NEARLY_UNIFORM = 0.7  # of the cells that a uniform refinement makes


def goals(estimate: Estimate, accuracy: float, dimension: int, order: int) -> dict[str, float]:
    """The last level's errors, divided between space and time for the least work."""
    whole, rates = _AIM * accuracy * estimate.scale, (dimension / SPACE_ORDER, 1 / order)
    space, time = (part.size for part in estimate.parts.values())
    for_space = min(max(whole * rates[0] / sum(rates), whole - time), space)
    return {"space": for_space, "time": whole - for_space}


def kept_shares(estimate: Estimate, goal: dict[str, float]) -> tuple[dict[str, float], bool]:
    """The share of each part that the next level is to leave, and whether that may be the last.

    The levels are counted back from the last, so that the one before it is small beside it.
    """
    ratios = {
        name: part.size / goal[name] if goal[name] else 1.0 for name, part in estimate.parts.items()
    }
    later = max(math.ceil(math.log(max(*ratios.values(), 1), _FALL) - 1e-9) - 1, 0)
    kept = {}
    for name, ratio in ratios.items():
        is_due = ratio > _FALL**later * (1 + 1e-9)
        share = max(_FALL**later / ratio, 1 / _FALL) if is_due else 1.0
        must_move = is_due or not estimate.parts[name].is_trusted
        kept[name] = min(share, 1 / _LEAST_FALL) if must_move else 1.0
    return kept, not later and estimate.is_trusted


def more_steps(steps: int, unit: int, kept: float, order: int) -> int:
    """A multiple of `unit`, so that every time on the case's grid stays on it."""
    return unit * math.ceil(steps / unit * kept ** (-1 / order) - 1e-9)


def splits(errors: ndarray, kept: float, dimension: int) -> tuple[ndarray, float]:
    """How often to split each cell, for the fewest cells; and the share of the error that is left.

    Where that would come near a uniform refinement, it is one, which keeps the cells' shapes.
    """
    uniform, fall = (np.ones(len(errors), dtype=int), 2.0**-SPACE_ORDER), 2.0**-SPACE_ORDER
    if not errors.any():
        return uniform
    # A further split gains less, and makes more cells.
    worth = errors[:, None] * (fall / 2**dimension) ** np.arange(_MOST_SPLITS)
    # Thresholds lie on a ladder, so that cells which are alike but for rounding are split alike.
    for threshold in errors.max() * 0.9 ** (np.arange(400) + 0.5):
        counts = (worth > threshold).sum(axis=1)
        if (left := float(errors @ fall**counts / errors.sum())) <= kept:
            break
    is_worthwhile = np.mean(2.0 ** (dimension * (counts - 1))) < _NEARLY_UNIFORM
    return (counts, left) if is_worthwhile else uniform
