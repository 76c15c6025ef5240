"""The `fhn` command."""

import sys
from collections.abc import Sequence

from ..errors import InputError, SolveError
from .arguments import parse_arguments
from .console import Console, Exit, system_failure


def main(arguments: Sequence[str] | None = None) -> int:
    console = Console()
    options = parse_arguments(arguments, console)
    console.is_quiet = getattr(options, "quiet", False)
    # PETSc would take our flags for its own when it starts.
    command_line, sys.argv = sys.argv, sys.argv[:1]
    try:
        from . import commands

        return getattr(commands, options.command)(options, console)
    except InputError as error:
        return console.give_up(Exit.BAD_INPUT, str(error))
    except SolveError as error:
        return console.give_up(Exit.NOT_CONVERGED, str(error))
    except MemoryError:
        return console.give_up(Exit.NOT_CONVERGED, "the memory ran out; use fewer cells or steps")
    except KeyboardInterrupt:
        return console.give_up(Exit.INTERRUPTED, "interrupted")
    except OSError as error:
        return console.give_up(Exit.CANNOT_WRITE, system_failure(error))
    finally:
        console.close()
        sys.argv = command_line
