"""A case: found, read, changed by settings, and checked as far as can be without a mesh."""

import contextlib
import copy
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..aliases import Table, Value
from ..errors import InputError, suggestion
from ..formulas.names import Names
from ..problem.checks import builtin
from ..text import plain
from .problems import check_without_mesh
from .schema import SECTIONS
from .text import parse_toml, read_case_text
from .validation import section_of, validated
from .values import fold, underscored

CASE, CASE_AS_RUN = "case.toml", "case-as-run.toml"  # in a run's folder
BUNDLED = Path(__file__).parent / "bundled"
_BUNDLED_MESH = "bundled:"
_FILE_KEYS = ("domain", "mesh"), ("domain", "refined"), ("velocity", "file")
_OF_ANY_KEYS = "parameters", "definitions", "units", "sides", "petsc"
_ESCAPES = str.maketrans({"\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"})
_KEY_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^.]*))\s*\.""")

Key = tuple[str, ...]


@dataclass(frozen=True)
class Case:
    """`data` is validated, and its paths are absolute. `settings` has the keys that were set
    from outside, and `in_file` what the file said before that."""

    name: str
    data: Table
    settings: tuple[Key, ...] = ()
    in_file: Table = field(default_factory=dict)


def bundled_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def _find(source: str | os.PathLike) -> Path:
    path, bundled = Path(source).expanduser(), bundled_cases()
    if os.path.isfile(path):
        return path
    if str(source).lower() in bundled:
        return bundled[str(source).lower()]
    if os.path.isfile(path / CASE):
        return path / CASE
    hint = suggestion(str(source), bundled)
    raise InputError(f"{str(source)!r} is neither a case file nor a bundled case; {hint}")


def path_entries(table: Table, name: str = "") -> Iterator[tuple[Table, str]]:
    """Each table that names a mesh's or a flow's file, or a run's folder, with the key."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from path_entries(value, key)
        elif (name, key) in _FILE_KEYS or (key == "run" and name not in _OF_ANY_KEYS):
            yield table, key


def flow_input(reference: Table) -> Path:
    """The name of a flow among a case's inputs. Its file may hold others, and the mesh too."""
    return Path(reference["file"]) / repr([reference.get(n) for n in ("field", "at", "scale")])


def _resolve(text: str, folders: list[Path]) -> Path:
    if text.startswith(_BUNDLED_MESH):
        path = BUNDLED / f"{Path(text.removeprefix(_BUNDLED_MESH)).name}.msh"
        return zipped if (zipped := path.with_suffix(".msh.gz")).exists() else path
    # Systems differ in their separator, and in how they store an accented letter. And the \n of
    # "meshes\new.msh" is valid TOML for a line end.
    slashed = text.translate(_ESCAPES).replace("\\", "/")
    spellings = [text, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    options = [folder / os.path.expanduser(each) for folder in folders for each in spellings]
    return next(filter(os.path.exists, options), options[1]).absolute()


def parse_setting(text: str) -> tuple[str, Value]:
    """`section.key=VALUE`, with a TOML value, else a string. No value removes the key."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set needs the form section.key=VALUE, not {text[:80]!r}")
    for spelling in (value, plain(value)):
        with contextlib.suppress(ValueError, RecursionError):
            return key, tomllib.loads(f"value = {spelling}")["value"]
    return key, value.strip() or None


def _as_toml(value: Value) -> Value:
    """A setting from Python, as a file would give it."""
    value = builtin(value)
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(_as_toml, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def leaves(value: Value, key: Key = ()) -> dict[Key, Value]:
    """All that nested tables hold, by the way to it."""
    if not (isinstance(value, dict) and value):
        return {key: value}
    return {k: v for name, item in value.items() for k, v in leaves(item, (*key, name)).items()}


def _apply_setting(data: Table, dotted: str, value: Value) -> list[Key]:
    """Returns the keys that it has given a value."""
    prefixes = "", "d_", "weight_", "uptake_"
    species = Names(start + name for start in prefixes for name in section_of(data, "kinetics"))

    def spelling(table: Table, key: str) -> str:
        """The table's own, unless that is another species'."""
        spelled = {underscored(known): known for known in table}
        names, word = Names(spelled), underscored(key)
        if all(species.matches(each) != species.matches(word) for each in names.matches(word)):
            return key.strip()
        return key if key in table else spelled[names.resolve(f"the setting {dotted} has", word)]

    *sections, key = map("".join, _KEY_PART.findall(f"{dotted}."))
    table = data
    for name in sections:
        name = spelling(table, name)
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table = table[name]
    if value is None:
        if table.pop(spelling(table, key), None) is None:
            raise InputError(f"the setting {dotted} has no value, and there is none to remove")
        return []
    # Choosing one alternative drops the others, as `velocity` does `v_max`.
    section = SECTIONS.get(fold(sections[-1])) if sections else None
    if section and (group := section.alternative(key)) is not None:
        for rival in [name for name in table if section.alternative(name) not in (None, group)]:
            del table[rival]
    if fold(key) == "mesh" and table.get(spelling(table, "periodic")):  # a rectangle's axes
        del table[spelling(table, "periodic")]
    table[spelling(table, key)] = _as_toml(value)
    return list(leaves(_as_toml(value), (*sections, key)))


def _with_line(message: str, text: str, settings: Mapping[str, Value]) -> str:
    """Adds the line of the key that the message opens with, or that it calls unknown."""
    key = message.split(" ")[0].rstrip(":")
    if unknown := re.match(r"(.*?) has (?:no key |the key )?'(.*?)'", message):
        key = f"{unknown[1]}.{unknown[2]}".removeprefix("the case.")
    section, lines = "", dict[str, int]()
    for number, line in enumerate(re.sub("[\"']", "", text).split("\n"), start=1):
        if header := re.match(r"\s*\[([^\]]*)\]", line):
            section = found = header[1].strip()
        else:
            found = f"{section}.{line.partition('=')[0].strip()}".lstrip(".")
        lines.setdefault(underscored(found), number)
    matches, *are_set = map(Names(lines).matches, [key, *map(underscored, settings)])
    if len(matches) != 1 or matches in are_set:
        return message
    return f"line {lines[matches[0]]}: {message}"


def read_case(
    source: str | os.PathLike, settings: Mapping[str, Value] | None = None, *, text: str = ""
) -> Case:
    """`settings` maps dotted keys to values, as --set does. A `text` stands for the file's."""
    path, settings = _find(source), settings or {}
    try:
        text = text or read_case_text(path)
        in_file = parse_toml(text)
        given = copy.deepcopy(in_file)
        keys = [key for setting in settings.items() for key in _apply_setting(given, *setting)]
        data = validated(given)
        check_without_mesh(data)
    except InputError as error:
        raise InputError(f"{source}: {_with_line(str(error), text, settings)}") from None
    for table, key in path_entries(data):
        is_set = table[key] in (str(text).strip() for text in leaves(_as_toml(settings)).values())
        table[key] = str(_resolve(table[key], [Path.cwd()] * is_set + [path.parent]))
    name = path.absolute().parent.name if path.name in (CASE, CASE_AS_RUN) else path.stem
    return Case(name or "case", data, tuple(keys), in_file)
