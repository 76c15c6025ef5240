"""What is kept of the finished levels, and the summary's `accuracy`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from ...aliases import Table
from ...errors import InputError
from .estimates import DIRECTIONS, Estimate, Part

_PLAIN = "cells", "steps", "cost", "seconds"


@dataclass
class Record:
    """`kept` is the share of each part of its error that the next level was meant to leave.

    `hidden` names the data that it is too coarse to see. `euler_steps` is the count that backward
    Euler would need, if that is a reason to change the scheme. `switching_early` names the data
    whose jumps cost the scheme an order. It `hands_on_trial_mesh` if the next level has the mesh of
    its trial in space.
    """

    cells: int
    steps: int
    cost: float
    seconds: float
    estimate: Estimate | None = None
    kept: dict[str, float] = field(default_factory=dict)
    hidden: list[str] = field(default_factory=list)
    has_jumped: bool = False
    euler_steps: int | None = None
    switching_early: list[str] = field(default_factory=list)
    hands_on_trial_mesh: bool = False

    @property
    def errors(self) -> Table:
        if not (estimate := self.estimate):
            return dict.fromkeys(("cost_error", *DIRECTIONS)) | {"trusted": False}
        parts = {name: estimate.relative(part.size) for name, part in estimate.parts.items()}
        return {"cost_error": sum(parts.values()), **parts, "trusted": estimate.is_trusted}

    def as_table(self) -> Table:
        own = asdict(self)
        plain = {key: own.pop(key) for key in _PLAIN}
        return plain | self.errors | {"evidence": own}

    @classmethod
    def from_table(cls, table: Table) -> "Record":
        try:
            evidence = dict(table["evidence"])
            if found := evidence["estimate"]:
                parts = {name: Part(**found["parts"][name]) for name in DIRECTIONS}
                evidence["estimate"] = Estimate(**(found | {"parts": parts}))
            return cls(*(table[key] for key in _PLAIN), **evidence)
        except (KeyError, TypeError, ValueError):
            raise InputError("the saved levels are damaged; start anew with --force") from None

    def __str__(self) -> str:
        errors, text = self.errors, f"cost {self.cost:.6e} after {self.seconds:.1f} s"
        if self.estimate:
            text += ", error about {cost_error:.1e} (space {space:.1e}, time {time:.1e})".format(
                **errors
            )
        return text + ", not yet trusted" * bool(self.estimate and not errors["trusted"])


def accuracy_summary(asked: float, records: Sequence[Record]) -> Table:
    """The last record is that of the level that is saved."""
    last = records[-1]
    is_near_zero = bool(last.estimate and last.estimate.scale > last.estimate.cost)
    return {
        "asked": asked,
        **last.errors,
        "relative_to": "uncontrolled_cost" if is_near_zero else "cost",
        "levels": [record.as_table() for record in records],
    }
