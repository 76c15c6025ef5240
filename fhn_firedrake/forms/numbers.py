"""Numbers in forms, such that a form compiles once for all of their values."""

import firedrake as fd


class Number(fd.Constant):
    """UFL orders the operands of sums and products by their repr, and a Constant's has its value.
    So other values, as at another time, would make another form. This one's has only its age."""

    def __repr__(self) -> str:
        return f"Number(count={self.count():012})"

    def __float__(self) -> float:
        """UFL's own first runs all its algorithms on the number."""
        return self.values().item()
