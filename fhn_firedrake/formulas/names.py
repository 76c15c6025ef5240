"""Names match exactly first, and in another letter case only where that leaves one choice."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from ..errors import InputError, suggestion
from .operators import FUNCTIONS

FIBRES = ("fibre1", "fibre2", "fibre3")
VARIABLES = ("x1", "x2", "x3", "t", *FIBRES)
PI = ("pi", "π")
LOGIC = ("and", "or", "not")
_RESERVED = {*VARIABLES, *PI, *FUNCTIONS}
_FREE_FOR_PARAMETERS = {"floor", "ceil", "mod", *FIBRES}  # stored cases may have them


def _normal(name: str) -> str:
    """One code for what looks alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name.strip())


class Names:
    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {_normal(name): name for name in names}
        self._alike = defaultdict(list)
        for normal, name in self._exact.items():
            self._alike[normal.casefold()].append(name)

    def matches(self, word: str) -> list[str]:
        exact = self._exact.get(word := _normal(word))
        return self._alike.get(word.casefold(), []) if exact is None else [exact]

    def resolve(self, start: str, word: object) -> str:
        """A refusal opens with `start`."""
        if len(found := self.matches(word) if isinstance(word, str) else []) == 1:
            return found[0]
        if found:
            raise InputError(f"{start} {word!r}, which could be {' or '.join(found)}")
        known = [name for name in self._exact.values() if name not in FIBRES]
        is_letter = len(str(word)) == 1  # which is as near to one name as to another
        hint = f"choose from {', '.join(known)}" if is_letter else suggestion(str(word)[:80], known)
        raise InputError(f"{start} {word!r:.80}, which is unknown; {hint:.300}")


def check_names(sections: Mapping[str, Collection[str]]) -> None:
    """All that formulas may use, by the key that gives them."""
    seen: dict[str, str] = {}
    for section, names in sections.items():
        reserved = _RESERVED - _FREE_FOR_PARAMETERS if section == "parameters" else _RESERVED
        for name in names:
            key = f"{section} = {name!r:.80}" if "." in section else f"{section}.{name!s:.80}"
            if not (isinstance(name, str) and _normal(name).isidentifier()):
                raise InputError(f"{key} is no name: use letters, digits and _, and no digit first")
            if _normal(name) in reserved or _normal(name).lower() in LOGIC:
                raise InputError(f"{key} takes a name that formulas use already")
            if other := seen.get(_normal(name)):
                raise InputError(f"{key} takes the name of {other}")
            seen[_normal(name)] = key
