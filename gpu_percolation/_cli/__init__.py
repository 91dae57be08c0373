"""The gpu-percolation command. Each subcommand's module is imported only when it runs."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from . import output, parser, signals

FAILED, USAGE, INTERRUPTED, TERMINATED = 1, 2, 130, 143


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 when all input was read, 1 when some failed, and 2 for wrong usage."""
    options = parser.build().parse_args(arguments)
    try:
        with warnings.catch_warnings(), signals.as_exceptions():
            warnings.showwarning = lambda message, *_, **__: output.say(f"warning: {message}")
            module = options.command.replace("-", "_")
            status: int = importlib.import_module(f"{__name__}.{module}").run(options)
        sys.stdout.flush()
        return status
    except signals.Terminated:
        output.say("terminated")
        return TERMINATED
    except KeyboardInterrupt:
        output.say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # Whoever reads our output has seen enough. Python would try to flush it again at exit.
        output.discard(sys.stdout)
        return 0
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        from .._labelling.backends import BackendUnavailableError

        name = getattr(error, "filename", None)  # Python's own wording starts with a number.
        output.say(f"error: {name}: {error.args[-1]}" if name else f"error: {error}")
        wrong_option = type(error) in (
            ValueError,
            TypeError,
            BackendUnavailableError,
            parser.UsageError,
        )
        return USAGE if wrong_option else FAILED
