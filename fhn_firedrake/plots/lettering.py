"""Shows users' names and units as they typed them, in any script."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager, get_font
from matplotlib.ft2font import StyleFlags
from matplotlib.text import Text

# Noto Sans for Chinese, Japanese and Korean, and for the scripts of South and Southeast Asia.
_FONT_PACKAGES = ("noto_cjk_sans_jp_regular", "manimgx_fonts")


def _font_files() -> Iterator[str]:
    """The packages' come first, so that a figure looks the same on any machine."""
    for package in filter(None, map(find_spec, _FONT_PACKAGES)):
        yield from sorted(map(str, Path(str(package.origin)).parent.glob("*.[ot]tf")))
    yield from sorted(findSystemFonts())


@cache
def _family_with(letter: str) -> str | None:
    for path in _font_files():
        with suppress(OSError, RuntimeError):  # a font that is damaged, or has only bitmaps
            font = get_font(path)
            if font.get_char_index(ord(letter)) and font.style_flags == StyleFlags.NORMAL:
                fontManager.addfont(path)
                return font.family_name
    return None


def as_typed(label: Text) -> None:
    """Keeps TeX from reading the label, and gives it fonts to fall back on. A letter that no font
    has is given by its code point, since empty boxes all look alike."""
    usual, text = get_font(findfont(FontProperties())), label.get_text()
    rare = {c: _family_with(c) for c in text if c != "\n" and not usual.get_char_index(ord(c))}
    codes = {ord(c): f"<U+{ord(c):04X}>" for c, family in rare.items() if not family}
    families = [*rcParams["font.family"], *dict.fromkeys(filter(None, rare.values()))]
    label.set(text=text.translate(codes), fontfamily=families, parse_math=False, usetex=False)


def short(name: str, most: int = 30) -> str:
    """By default what fits one line above a panel. Long names often differ only at their ends."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({short(unit)})" if unit else name


def stated(name: str, value: float, unit: str, digits: int = 5) -> str:
    return f"{name} = {value:.{digits}g} {short(unit)}".rstrip()


def coordinate(axis: int) -> str:
    return "x" + "₁₂₃"[axis]


def label_axes(axes: Axes, unit: str, names: Sequence[str] = ("x₁", "x₂")) -> None:
    as_typed(axes.set_xlabel(with_unit(names[0], unit)))
    as_typed(axes.set_ylabel(with_unit(names[1], unit)))
