"""How far the next level refines the mesh and the step. Nothing here is collective."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy import ndarray

from .estimates import DIRECTIONS, Estimate
from .records import Record

SPACE_ORDER = 2
# Of the allowed error: what the last level is planned for, the most of that which may be doubt
# inherited from the level before, and what that level is planned for.
_LAST, _MOST_DOUBT, _LAST_BUT_ONE = 0.9, 0.55, 1.9
_LAST_WITHOUT_CAUTION = 0.98
_FALL = 4  # of the error, from one level to the next, within a factor of 2
_LEAST_FALL = 2  # for a refinement to show an order
_MOST_SPLITS = 2
LOCAL_SHORTFALL = 1.25  # local splits have left that much more than their indicators foretold
_NEARLY_UNIFORM = 0.7  # of the cells that a uniform refinement makes
_FAR_TO_GO, _ROOM, _PRECISE = 4, 0.7, 0.1  # of the allowed error
_SETTLED = 0.05  # a relative error below which refinement no longer changes the solution much
_LARGE = 50_000  # cells times steps


def _shares(errors: Mapping[str, float], whole: float, weight: float) -> dict[str, float]:
    """What each error may keep, so that they add up to `whole`. Space gets the `weight` of that,
    and either gets what the other does not need."""
    space = min(max(weight * whole, whole - errors["time"]), errors["space"])
    goals = {"space": space, "time": whole - space}
    return {
        n: goals[n] / error if error > goals[n] * (1 + 1e-9) else 1.0 for n, error in errors.items()
    }


def kept_shares(
    estimate: Estimate, accuracy: float, dimension: int, order: int, caution: float
) -> tuple[dict[str, float], bool]:
    """The share of each part that the next level is to leave, and whether that may be the last.

    The work is least if the parts are as the powers by which it grows with their inverses. The
    levels are counted back from the last, so that the one before it is small beside it.
    """
    allowed, parts = accuracy * estimate.scale, estimate.parts
    weight = dimension / SPACE_ORDER / (dimension / SPACE_ORDER + 1 / order)
    errors = {name: abs(part.error) for name, part in parts.items()}
    doubt = estimate.size - sum(errors.values())
    trusted = sum(part.size for part in parts.values() if part.is_trusted)
    if is_last := estimate.is_trusted and doubt <= _MOST_DOUBT * allowed:
        aim = caution * _LAST + (1 - caution) * _LAST_WITHOUT_CAUTION
        shares = _shares(errors, aim * allowed - doubt, weight)
    elif 0 < trusted <= _ROOM * allowed and estimate.size <= _LAST_BUT_ONE * allowed:
        share = (_LAST * allowed - trusted) / max(estimate.size - trusted, _PRECISE * allowed)
        shares = {name: 1.0 if part.is_trusted else share for name, part in parts.items()}
    else:
        ratio = estimate.size / (_LAST_BUT_ONE * allowed) if allowed else 1.0
        later = round(math.log(max(ratio, 1), _FALL)) - 1
        whole = _LAST_BUT_ONE * allowed * _FALL ** (max(later, 0) if ratio > 1 else -1)
        shares = _shares({name: part.size for name, part in parts.items()}, whole, weight)
    for name, share in shares.items():
        if share < 1 or not parts[name].is_trusted:
            shares[name] = min(max(share, 1 / (2 * _FALL)), 1 / _LEAST_FALL)
    return shares, is_last


def kept_in_time(estimate: Estimate, planned: Mapping[str, float], in_space: float) -> float:
    """For a last level, whose mesh may leave less than was `planned`. The steps may leave more."""
    space, time = (abs(estimate.parts[name].error) for name in DIRECTIONS)
    spare = max(planned["space"] - in_space, 0) * space
    return min(planned["time"] + spare / time, 1.0) if time else planned["time"]


def still_serves(estimate: Estimate, name: str, accuracy: float, noise: float) -> bool:
    """Whether a trial will do for a level that is refined in the other direction alone. It does if
    another must follow before the end, or if it is precise and the solution will change little.

    Each direction can smooth away the other's error, as at a jump that the flow carries. So the
    trial in time, which is cheap, is never final, and that in space only if the state has settled.
    """
    part, in_time, allowed = estimate.parts[name], estimate.parts["time"], accuracy * estimate.scale
    is_settled = estimate.relative(in_time.size) <= _SETTLED
    is_good = name == "space" and is_settled and max(noise, in_time.least) <= _PRECISE * allowed
    return part.is_trusted and (is_good or part.size > _FAR_TO_GO * allowed)


def steps_for_trial(cells: int, steps: int, earlier: Sequence[Record]) -> int:
    """For the trial in space. The mesh's error hardly depends on a step whose own is small, so a
    large level is tried with the steps of an earlier one. Not so at a jump that the flow carries,
    which longer steps would smooth."""
    before = earlier[-1].estimate if earlier else None
    if before and before.parts["space"].may_be_a_jump:
        return steps
    settled = [
        record.steps
        for record in earlier
        if record.estimate and record.errors["time"] <= _SETTLED and not record.hidden
    ]
    fewer = [count for count in settled if steps / _FALL <= count <= steps / _LEAST_FALL]
    return min(fewer) if fewer and cells * steps > _LARGE else steps


def more_steps(steps: int, unit: int, kept: float, order: int) -> int:
    """A multiple of `unit`, so that every time on the case's grid stays on it."""
    return unit * math.ceil(steps / unit * kept ** (-1 / order) - 1e-9)


def splits(
    errors: ndarray, kept: float, dimension: int, margin: float = 1.0
) -> tuple[ndarray, float]:
    """How often to split each cell, for the fewest cells; and the share of the error that is left.

    Where that would come near a uniform refinement, it is one, which keeps the cells' shapes. Any
    other is taken to leave the `margin` times more than the errors say.
    """
    fall = 2.0**-SPACE_ORDER
    uniform = np.ones(len(errors), dtype=int), fall
    if not errors.any():
        return uniform
    # A further split gains less, and makes more cells.
    worth = errors[:, None] * (fall / 2**dimension) ** np.arange(_MOST_SPLITS)
    # Thresholds lie on a ladder, so that cells which are alike but for rounding are split alike.
    for threshold in errors.max() * 0.9 ** (np.arange(400) + 0.5):
        counts = (worth > threshold).sum(axis=1)
        if (left := margin * float(errors @ fall**counts / errors.sum())) <= kept:
            break
    saves_cells = np.mean(2.0 ** (dimension * (counts - 1))) < _NEARLY_UNIFORM
    return (counts, left) if saves_cells or kept < fall else uniform
