"""The commands and their flags."""

import argparse
import contextlib
import io
from collections.abc import Callable, Sequence
from pathlib import Path

from ..aliases import Value
from ..version import __version__
from .console import Console

_STATUSES = (
    "exit status: 0 done, 1 could not write, 2 bad input, 3 not converged, an accuracy not"
    " reached or a failed solve, 130 interrupted"
)


def _switch(command: argparse._ActionsContainer, flag: str, text: str) -> None:
    command.add_argument(flag, action="store_true", help=text)


def _option(
    command: argparse.ArgumentParser, usage: str, kind: Callable, text: str, **more: Value
) -> None:
    flag, value = usage.split()
    command.add_argument(flag, metavar=value, type=kind, help=text, **more)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _share(text: str) -> float:
    try:
        number = float(text.strip().removesuffix("%").replace(",", "."))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a share, as 0.01 or 1%, not {text!r}") from None
    return number / 100 if text.strip().endswith("%") else number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fhn",
        description="Optimal control of waves in flowing excitable media.",
        epilog=_STATUSES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fhn_firedrake {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, out: str | None = None) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if out:
            _option(added, "--out DIR", _path, f"where to write (default: {out})")
            _switch(added, "--quiet", "print only errors and notes, on stderr")
        return added

    def on_case(name: str, text: str) -> argparse.ArgumentParser:
        added = command(name, text, "results/<case name>, numbered if taken")
        added.add_argument("case", metavar="CASE", help="a TOML file, or a bundled case's name")
        _option(
            added, "--set SECTION.KEY=VALUE", str, "change the case", action="append", default=[]
        )
        _switch(added, "--no-plots", "draw no picture files")
        existing = added.add_mutually_exclusive_group()
        _switch(existing, "--resume", "go on with the run in the folder")
        _switch(existing, "--force", "replace the run in the folder")
        return added

    def on_run(name: str, text: str) -> argparse.ArgumentParser:
        added = command(name, text, "the run's folder")
        added.add_argument("run", type=_path, metavar="RUN_DIR")
        return added

    solve = on_case("solve", "find the optimal control")
    _option(solve, "--start RUN_OR_CSV", _path, "start from this run's control, or these doses")

    simulate = on_case("simulate", "solve the state alone, with no control or a saved one")
    _option(simulate, "--control RUN_OR_CSV", _path, "apply this run's control, or these doses")
    _switch(simulate, "--plant", "simulate the case's [mpc.plant] in place of its model")

    for each in (solve, simulate):
        _option(
            each, "--accuracy SHARE", _share, "refine until the result is this accurate, as 0.001"
        )
        _option(each, "--max-seconds S", float, "refine no further than fits in this time")
    on_case("gradients", "write the report that compares the OD and DO gradients")

    certify = on_run("certify", "check a run's control to second order, and estimate its errors")
    _option(certify, "--refine K", int, "halve the mesh K times first", default=0)
    _switch(certify, "--bfgs", "add the paper's BFGS estimate of delta")
    _option(certify, "--max-hessian-actions N", int, "the eigensolver's limit", default=2000)
    _switch(certify, "--sharp", "find delta itself, and not only limits on it; this can be slow")

    reproduce = command("reproduce", "compute the paper's tables and figures", "results/paper")
    reproduce.add_argument("names", nargs="*", metavar="NAME", help="its parts (default: all)")
    _switch(reproduce, "--list", "name the parts, with a rough time for each")
    _switch(reproduce, "--quick", "a coarse version")
    _switch(reproduce, "--full", "Example 2's Tikhonov study on the paper's mesh too")
    _switch(reproduce, "--force", "solve again what the folder holds")
    _option(reproduce, "--jobs N", int, "solves at once (default: the cores)")

    on_case("mpc", "control with a receding horizon")

    plot = on_run("plot", "draw a finished run again")
    _option(plot, "--times T", str, "the times to draw", nargs="+")
    _option(plot, "--species A,B", _names, "the species to draw, or all", action="extend")
    _switch(plot, "--animate", "also write animation.gif")
    _switch(plot, "--paraview", "also write paraview/solution.pvd")

    mesh = command("mesh", "print and draw what a mesh holds", "results/<file's name>-mesh")
    mesh.add_argument("file", metavar="FILE", help="a mesh, or a case, whose domain is then shown")
    _switch(mesh, "--no-plots", "draw no picture")

    example = command("example", "list the bundled cases, or print one to start from")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def parse_arguments(arguments: Sequence[str] | None, console: Console) -> argparse.Namespace:
    with contextlib.ExitStack() as stack:
        if console.comm.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        return _parser().parse_args(arguments)
