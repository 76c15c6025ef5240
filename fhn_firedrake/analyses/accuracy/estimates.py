"""From the costs of the levels and their trials to an error, and to whether it can be trusted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

DIRECTIONS = "space", "time"
NEAR_ZERO = 1e-4  # of the uncontrolled cost
_LEAST_FACTOR, _UNTRUSTED_FACTOR = 1.15, 2.0  # by which an error may exceed its extrapolation
_SLOWEST, _FASTEST = 0.35, 1.5  # the orders that are believed, over the expected one
_NEGLIGIBLE = 0.1  # of the whole error, or of the allowed one if that is larger
_RESOLVED = 0.1  # the relative change of the state in a trial
_SURPRISE = 3  # times the estimate
# Whatever b and c, exp(-b k^4 - c k^2) takes at most so many times the trials' figures from a jump.
_OVER_ERRORS, _OVER_DAMPING = 2.1, 3.0


def scale_of(cost: float, uncontrolled: float | None) -> float:
    """What errors are measured against."""
    return uncontrolled if uncontrolled and cost <= NEAR_ZERO * uncontrolled else cost


@dataclass(frozen=True)
class Trial:
    """A level's problem, solved again with a finer mesh or a finer step.

    `error` is the level's cost less the limit that the two costs point to, and `noise` is what the
    optimiser may have left in that. `least` is a floor for its size in which nothing cancels.
    `damping` is the error if the state has changed because the flow carries a jump. `gross` is the
    sum of the cells' shares without their signs.
    """

    error: float
    noise: float
    state_change: float
    least: float = 0.0
    damping: float = 0.0
    gross: float = 0.0


@dataclass(frozen=True)
class Part:
    """The error in one direction. `error` has a sign, and `size` is what is reported.

    `factor` is how far above `error` the levels allow the truth to be. `is_shown` says whether they
    have shown an order, and `is_trusted` whether `size` holds for any reason. It `is_blind` if the
    cost barely changes in its trial, though the state does.
    """

    error: float
    size: float
    least: float = 0.0
    factor: float = _UNTRUSTED_FACTOR
    is_shown: bool = False
    is_trusted: bool = False
    is_blind: bool = False
    damping: float = 0.0

    @property
    def may_be_a_jump(self) -> bool:
        """A smooth state's `damping` falls with the square of the error."""
        return self.damping > abs(self.error) / 2


@dataclass(frozen=True)
class Estimate:
    """Of a level with these costs. Unless it `has_trials`, it rests on the level before."""

    cost: float
    uncontrolled: float | None
    parts: Mapping[str, Part]
    has_trials: bool = True

    @property
    def scale(self) -> float:
        """The share that was asked is one of the limit, which may be below the cost."""
        scale = scale_of(self.cost, self.uncontrolled)
        return scale if scale > self.cost else min(max(self.limit, scale / 2), scale)

    @property
    def size(self) -> float:
        return sum(part.size for part in self.parts.values())

    @property
    def limit(self) -> float:
        return self.cost - sum(part.error for part in self.parts.values())

    @property
    def is_trusted(self) -> bool:
        return all(part.is_trusted for part in self.parts.values())

    def relative(self, size: float) -> float:
        return size / (self.scale or self.size) if size else 0.0

    def meets(self, accuracy: float) -> bool:
        return self.is_trusted and self.size <= accuracy * self.scale

    def is_belied_by(self, later_cost: float) -> bool:
        return self.is_trusted and abs(later_cost - self.limit) > _SURPRISE * self.size

    def lacks_only_time(self, accuracy: float) -> bool:
        """Whether trust in that part may be all that keeps it from meeting the request."""
        space, time = (self.parts[name] for name in DIRECTIONS)
        has_room = space.size + abs(time.error) <= accuracy * self.scale
        return space.is_trusted and not time.is_trusted and has_room

    def distrusted(self) -> "Estimate":
        parts = {n: replace(p, is_shown=False, is_trusted=False) for n, p in self.parts.items()}
        return replace(self, parts=parts)

    def moved_to(self, cost: float) -> "Estimate":
        """After more iterations on the same level. Their gain was within the sizes, or is added."""
        excess = max(abs(cost - self.limit) - self.size, 0.0) / len(self.parts)
        parts = {name: replace(p, size=p.size + excess) for name, p in self.parts.items()}
        return replace(self, cost=cost, parts=parts)


def _compared(
    trial: Trial, before: Part, kept: float, shift: float, progress: float, small: float
) -> Part:
    """`shift` is how far the limit has moved since the level before, and `progress` how far the
    errors have. `kept` is the share of this one that the refinement was meant to leave."""
    own, earlier = (max(abs(each.error), each.least) for each in (trial, before))
    if kept == 1:
        is_shown, factor = before.is_shown and own <= 2 * earlier + small, before.factor
        floor = earlier / 2
    else:
        slowest, factor = kept**_SLOWEST, 1 + shift / progress
        has_fallen = own <= slowest * earlier or own / 5 < trial.least <= slowest * before.least
        is_shown = has_fallen and factor <= _UNTRUSTED_FACTOR
        floor = kept**_FASTEST * earlier
        if trial.error * before.error < 0 or own < kept**2 * earlier:  # it may be near 0 by chance
            floor = max(floor, min(kept * earlier, own + shift))
    factor = max(factor, _LEAST_FACTOR) if is_shown else _UNTRUSTED_FACTOR
    size = max(factor * own, floor) + trial.noise
    return Part(trial.error, size, trial.least, factor, is_shown, damping=trial.damping)


def _floor_for_damping(parts: Mapping[str, Part]) -> float:
    return _LEAST_FACTOR * sum(part.damping for part in parts.values())


def _with_damping(parts: dict[str, Part]) -> dict[str, Part]:
    """The mesh and the step both smooth a carried jump, and each hides the other's error from its
    trial. So the floor is for their sum."""
    damping = sum(part.damping for part in parts.values())
    lack = _floor_for_damping(parts) - sum(part.size for part in parts.values())
    if lack <= 0:
        return parts
    return {n: replace(p, size=p.size + lack * p.damping / damping) for n, p in parts.items()}


def with_eulers_diffusion(trials: Mapping[str, Trial]) -> dict[str, Trial]:
    """At a carried jump, that diffusion and the mesh hide much of each other's `damping`.

    The errors limit what is made up for it. The larger of the two signs' shares counts as the
    error, since a cell that the jump cuts can add as much to the cost as the mesh takes.
    """
    errors = {
        name: max(abs(each.error), each.least, (abs(each.error) + each.gross) / 2)
        for name, each in trials.items()
    }
    error, damping = sum(errors.values()), sum(each.damping for each in trials.values())
    floor = min(_OVER_ERRORS * error, _OVER_DAMPING * damping)
    if floor <= damping:
        return dict(trials)
    return {n: replace(each, damping=floor * errors[n] / error) for n, each in trials.items()}


def from_trials(
    cost: float,
    uncontrolled: float | None,
    accuracy: float,
    trials: Mapping[str, Trial],
    before: Estimate | None,
    kept: Mapping[str, float],
) -> Estimate:
    """A part is trusted once the levels have shown an order in its direction, or if both the cost
    and the state barely change in its trial."""
    allowed = accuracy * scale_of(cost, uncontrolled)
    small = _NEGLIGIBLE * max(allowed, sum(abs(each.error) for each in trials.values()))
    shift, progress = math.inf, 1.0
    if before:
        shift = abs(cost - sum(trial.error for trial in trials.values()) - before.limit)
        progress = sum(abs(before.parts[name].error - trials[name].error) for name in trials)
        progress = max(progress, small) or 1.0
    parts = {}
    for name, trial in trials.items():
        earlier = before.parts[name] if before else Part(0.0, 0.0)
        part = _compared(trial, earlier, kept[name] if before else 1, shift, progress, small)
        is_small = max(abs(trial.error), trial.least) <= small
        is_trusted = part.is_shown or (is_small and trial.state_change <= _RESOLVED)
        parts[name] = replace(part, is_trusted=is_trusted, is_blind=is_small and not is_trusted)
    return Estimate(cost, uncontrolled, _with_damping(parts))


def measured_again(
    before: Estimate, cost: float, noise: float, kept: Mapping[str, float]
) -> Estimate:
    """For the level that follows on the very mesh of the trial in space, and has this cost.

    That level repeats the trial, with other steps and more iterations. So a surprise is the trial's
    error, and no shortfall of the mesh. If the two agree, the later gives the limit, and the larger
    the size.
    """
    part, fall = before.parts["space"], kept["space"]
    in_time = (1 - kept["time"]) * before.parts["time"].error
    error = (before.cost - cost - in_time) / (1 - fall)
    if not (part.error and 1 / _UNTRUSTED_FACTOR <= error / part.error <= _UNTRUSTED_FACTOR):
        return before
    excess = abs(error) - abs(part.error)
    more_doubt = (part.factor - 1) * excess if excess > 0 else -fall * excess
    size = part.size + excess + more_doubt + noise * fall / (1 - fall)
    return replace(before, parts={**before.parts, "space": replace(part, error=error, size=size)})


def inherited(
    cost: float,
    uncontrolled: float | None,
    noise: float,
    before: Estimate,
    kept: Mapping[str, float],
) -> Estimate:
    """With no trials: the distance to the last level's limit, and all the doubt about that limit.

    Whatever the refinement did not foresee is put down to the mesh, if that was refined.
    """
    errors = {name: kept[name] * part.error for name, part in before.parts.items()}
    errors["space" if kept["space"] < 1 else "time"] += cost - before.limit - sum(errors.values())
    parts = {}
    for name, part in before.parts.items():
        own = max(abs(errors[name]), kept[name] * abs(part.error))
        size = own + part.size - abs(part.error) + noise / len(errors)
        parts[name] = replace(part, error=errors[name], size=size, least=kept[name] * part.least)
    return Estimate(cost, uncontrolled, parts, has_trials=False)


def with_time_shown(estimate: Estimate, trial: Trial, before: Estimate, kept: float) -> Estimate:
    """An inherited estimate, whose part in time is trusted if this trial shows that it has fallen.

    The nearer its order is to the expected one, the less doubt is left about the earlier limit. At
    a share q of that order, an error is at most 1 / q times its extrapolation. The doubt that the
    floor for damping asked for stays.
    """
    part, old = estimate.parts["time"], before.parts["time"]
    own, earlier = (max(abs(each.error), each.least) for each in (trial, old))
    factor = _UNTRUSTED_FACTOR
    if trial.error * old.error > 0 and (order := math.log(trial.error / old.error, kept)) > 0:
        factor = min(max(order, 1 / order, _LEAST_FACTOR), factor)
    above_floor = before.size - _floor_for_damping(before.parts)
    spared = max(min((old.factor - factor) * abs(old.error), above_floor), 0)
    size = max(part.size - spared, factor * own + trial.noise)
    part = replace(part, size=size, is_trusted=own <= kept**_SLOWEST * earlier)
    return replace(estimate, parts={**estimate.parts, "time": part})
