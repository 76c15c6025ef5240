import firedrake as fd
import numpy as np
import pytest
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from PIL import Image

from fhn_firedrake.analyses.solution import Solution
from fhn_firedrake.errors import InputError
from fhn_firedrake.fem.histories import Histories
from fhn_firedrake.fem.space import Space
from fhn_firedrake.plots import run
from fhn_firedrake.plots.frames import chosen_species
from fhn_firedrake.plots.lettering import as_typed
from fhn_firedrake.runs.transaction import run_names

RANGES = {"V": (-85, 40), "Ca": (1e-9, 5e-9), "gate": (3, 3), "CA": (0, 1)}
UNITS = {"t": "ms", "x": "mm", "V": "mV", "Ca": "M", "light": "$W^$"}


def made_up(mesh, ranges, counted, units=None, steps=4, control="u"):
    """A bump takes each species from the first of its two values to the second. Control halves it.
    The control itself runs from -2 to 0."""
    space, times = Space(mesh), np.linspace(0, 1, steps + 1)
    x = space.vertices[..., 0].ravel() / space.bounds[1, 0]
    bump = np.exp(-((8 * (x - times[:, None] / 2)) ** 2))
    summary = {
        "status": "converged",
        "species": {name: {"counts": name in counted, "controlled": False} for name in ranges},
        "units": units or {},
        "control": {"name": control, "nonzero_fraction": 1.0},
    }

    def histories(names, share):
        rows = (ranges[n][0] + share * np.diff(ranges[n]) * bump for n in names)
        return Histories(space, zip(names, rows, strict=True))

    state, free = histories(ranges, 0.5), histories(counted, 1)
    controls = [space.function(-2 * row) for row in bump]
    return Solution(summary, list(times), controls, state, Histories(space), free)


@pytest.fixture
def drawn(monkeypatch):
    """The figures by their files' names. They are not rendered, which takes long."""
    figures = {}

    def keep(figure, path):
        figures[path.name] = figure
        path.touch()

    monkeypatch.setattr(run, "save_figure", keep)
    return figures


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize("counts", [(16,), (16, 2), (16, 1, 1)])
def test_each_species_has_its_name_its_unit_and_a_scale_that_spans_it(counts, drawn, tmp_path):
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[len(counts) - 1](*counts)
    solution = made_up(mesh, RANGES, ["V", "Ca", "gate"], UNITS, control="light")
    run.draw_run(solution, tmp_path, [1.0])
    names = {"control light ($W^$)", "V (mV)", "Ca (M)", "gate", "without control"}
    for figure in drawn["fields.png"], drawn["profiles.png"]:
        found = {text.replace("\n", " ") for text in texts(figure)}
        assert names <= found and "CA" not in found and any("(mm)" in text for text in found)
    assert {"t (ms)", "t = 1 ms\nx₂ (mm)"} & texts(drawn["fields.png"])
    scales = [image.get_clim() for axes in drawn["fields.png"].axes for image in axes.images]
    spans = [(-2, 2), *[(-85, 40)] * 2, *[(1e-9, 5e-9)] * 2]
    assert np.array(scales[:5]) == pytest.approx(np.array(spans), rel=1e-3)
    assert scales[5] == scales[6] and 0 < scales[5][0] < 3 < scales[5][1]
    low, high = drawn["profiles.png"].axes[2].get_ylim()
    assert 0 < low < 1e-9 and 5e-9 < high < 6e-9


def test_species_are_asked_for_by_name(tmp_path):
    solution = made_up(fd.UnitIntervalMesh(4), RANGES, [])
    assert chosen_species(solution, None) == ["V"]
    assert chosen_species(solution, ["GATE", "CA", "v", "V"]) == ["gate", "CA", "V"]
    assert chosen_species(solution, "all") == list(RANGES)
    for name, message in ("ca", "'ca'.*Ca or CA"), ("gates", "'gates'.*did you mean 'gate'"):
        with pytest.raises(InputError, match=message):
            run.draw_run(solution, tmp_path / "new", species=["V", name])
    assert not (tmp_path / "new").exists()


def test_many_species_get_further_pages_which_go_with_them(drawn, tmp_path):
    ranges = {f"s{index}": (0, 1) for index in range(7)}
    solution = made_up(fd.UnitIntervalMesh(4), ranges, ["s6"])
    run.draw_run(solution, tmp_path, [1.0], ["all"])
    assert texts(drawn["fields.png"]) & {*ranges} == {*ranges} - {"s6"}
    assert "s6" in texts(drawn["fields-page-2.png"]) & texts(drawn["profiles-page-2.png"])
    assert {*run_names(tmp_path)} == {*drawn}
    run.draw_run(solution, tmp_path, [1.0])
    assert {path.name for path in tmp_path.iterdir()} == {"fields.png", "profiles.png"}


def test_an_animation_moves_with_the_wave(tmp_path):
    solution = made_up(fd.UnitSquareMesh(16, 1), RANGES, ["V"], UNITS, steps=2, control="light")
    run.animate_run(solution, tmp_path)
    places = []
    with Image.open(tmp_path / "animation.gif") as gif:
        for index in range(gif.n_frames):
            gif.seek(index)
            red, green, blue = np.asarray(gif.convert("RGB"))[gif.height // 2].T
            places.append(np.flatnonzero((red > 200) & (green > 200) & (blue < 100)).mean())
    assert len(places) == 3 and (np.diff(places) > 30).all()


@pytest.mark.parametrize("name", ["ωμ", "тромбин", "钙离子", "ゲート", "칼슘", "كالسيوم", "$a_b^$"])
def test_a_name_is_drawn_as_it_was_typed(name):
    as_typed(label := Text(text=name))
    fonts = [
        get_font(findfont(FontProperties(family=[family]))) for family in label.get_fontfamily()
    ]
    assert label.get_text() == name and not label.get_parse_math()
    assert all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in name)


def test_a_letter_that_no_font_has_is_given_by_its_code():
    as_typed(label := Text(text="a\U000dfff0"))  # in a plane that Unicode has not assigned
    assert label.get_text() == "a<U+DFFF0>"
