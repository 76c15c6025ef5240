"""The bar, through a pseudo-terminal, and its estimates."""

import os
import pty
import re
import sys
import termios
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest
from helpers import COARSE

import fhn_firedrake as fhn
from fhn_firedrake.cli.console import Console
from fhn_firedrake.cli.progress import Standing, solve_standing

ERASE, COLOUR = "\r\x1b[2K", r"\x1b\[[\d;]*m"


@pytest.fixture
def terminal(monkeypatch):
    """Afterwards, `frames` has every bar that was drawn, and `left` what stays on the screen."""
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.delenv("NO_COLOR", raising=False)
    monkeypatch.setattr("fhn_firedrake.cli.console._LAUNCHERS", ())
    show = Console.show

    def show_at_once(console, standing):  # so that no frame depends on the clock
        show(console, standing)
        if console._bar:
            console._bar._draw()

    monkeypatch.setattr(Console, "show", show_at_once)

    @contextmanager
    def opened(columns=120, encoding="utf-8"):
        (outer, inner), chunks, seen = pty.openpty(), [], SimpleNamespace()
        termios.tcsetwinsize(inner, (24, columns))

        def read():
            with suppress(OSError):
                chunks.extend(iter(lambda: os.read(outer, 4096), b""))

        (reader := threading.Thread(target=read)).start()
        with open(inner, "w", encoding=encoding) as stream, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            yield seen
        reader.join()
        os.close(outer)
        seen.raw = b"".join(chunks).decode()
        rows = [row.split(ERASE) for row in re.sub(COLOUR, "", seen.raw).split("\r\n")]
        seen.frames = [frame for row in rows for frame in row[:-1] if frame]
        seen.left = "\n".join(row[-1] for row in rows)

    return opened


def test_a_solve_shows_its_cost_and_leaves_the_lines_of_a_log(terminal, fhn_command):
    solve = "solve", "spacetime", *COARSE, "--out", "[red]run[/]", "--force"
    log = fhn_command(*solve)
    with terminal() as seen:
        fhn_command(*solve)
    assert "iteration    0" in log and "\x1b" not in log
    lasting = re.sub(r"(?m)^(iteration|estimating).*\n", "", log)
    assert re.sub(r"[\d.]+ s:", "", seen.left) == re.sub(r"[\d.]+ s:", "", lasting)
    assert seen.frames[0].startswith("setting up ━") and seen.frames[-1].startswith("saving")
    last = [frame for frame in seen.frames if frame.startswith("iteration")][-1]
    cost = float(re.search(r"cost (\S+)", last)[1])
    assert cost == pytest.approx(fhn.load_result("[red]run[/]").cost, rel=1e-5)


def test_mpc_counts_its_windows_and_ctrl_c_leaves_one_message(terminal, fhn_command, monkeypatch):
    def interrupt(console, row):
        if row["iteration"] == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Console, "progress", interrupt)
    with terminal() as seen:
        fhn_command("mpc", "spacetime", *COARSE, "--set", "mpc.horizon=1", status=130)
    assert any(re.match(r"window 5/20 \S+ 25%  cost", frame) for frame in seen.frames)
    assert re.search(r"\nfhn: interrupted after .* goes on\n\Z", seen.left)


def test_an_error_in_the_set_up_takes_the_bars_place(terminal, fhn_command):
    solve = "solve", "spacetime", *COARSE, "--set", "initial.y=log(x1)"
    with terminal() as seen:
        fhn_command(*solve, status=2)
    assert seen.frames and seen.left == fhn_command(*solve, status=2)


def drawn(terminal, *arguments, is_quiet=False):
    with terminal(*arguments) as seen:
        console = Console()
        console.is_quiet = is_quiet
        console.show(Standing("[/b] :cat:", ("cost 1.5", "stationarity 2e-3"), 0.5, 600))
        console.progress("a plain line")
        console.close()
    return seen


@pytest.mark.parametrize("columns", [8, 20, 45, 60, 100])
def test_the_bar_fits_and_reads_no_markup(terminal, columns):
    seen = drawn(terminal, columns)
    frame = seen.frames[-1]
    assert len(frame + "^C") < columns and seen.left == ""
    assert frame.startswith("[/b] :cat:"[: columns - 5])
    assert ("cost 1.5" in frame and "~10 min left" in frame) == (columns > 45)


def test_terminals_that_can_do_less(terminal, monkeypatch):
    assert "38;5;" in drawn(terminal).raw and drawn(terminal, is_quiet=True).raw == ""
    assert "--- " in drawn(terminal, 80, "ascii").frames[0].replace("- -", "---")
    monkeypatch.setenv("NO_COLOR", "1")
    assert set(re.findall(COLOUR, drawn(terminal).raw)) == {"\x1b[1m", "\x1b[0m"}
    monkeypatch.setenv("TERM", "dumb")
    assert drawn(terminal).raw == "a plain line\r\n"


def test_a_solve_has_a_time_left_only_while_it_falls_steadily():
    def standing(values, **settings):
        history = [
            {"iteration": i, "cost": 1.0, "stationarity": value, "seconds": 3.0 * i}
            for i, value in enumerate(values)
        ]
        return solve_standing(history, fhn.Optimizer(**settings))

    steady = [10 ** (-i / 10) for i in range(11)]  # 30 more iterations reach 1e-4
    assert (standing(steady).fraction, standing(steady).seconds_left) == pytest.approx((0.25, 90))
    assert standing(steady, max_iterations=15).seconds_left == pytest.approx(15)
    assert standing(steady, stopping="paper").seconds_left is None
    for values in (steady[:3], steady + [0.2] * 4, [*steady, 1e-5], [0.0]):
        assert standing(values).seconds_left is None
