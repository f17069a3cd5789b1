"""The command line: results on standard output, progress and errors on standard error."""

import io
import sys
import warnings
from collections.abc import Sequence

from bigreg.cli.signals import ending_on_signals
from bigreg.errors import BigregError, BigregWarning

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and give its exit status."""
    try:
        with ending_on_signals():
            return _run(arguments)
    except KeyboardInterrupt:
        _tell("interrupted")
        return INTERRUPTED


def _run(arguments: Sequence[str] | None) -> int:
    # This import takes long enough to be interrupted.
    from bigreg.cli.arguments import flag_hint, parser

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    arguments, own = sys.argv[1:] if arguments is None else arguments, ()
    try:
        options = parser(next(iter(arguments), None)).parse_args(arguments)
        own = getattr(options, "own", ())
        with warnings.catch_warnings():
            warnings.simplefilter("always", BigregWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(
                f"warning: {message}{flag_hint(str(message), own)}"
            )
            options.run(options)
    except BigregError as error:
        _tell(f"error: {error}{flag_hint(str(error), own)}")
        return 1
    except MemoryError:
        _tell("error: out of memory. Try fewer terms.")
        return 1
    return 0


def _tell(message: str) -> None:
    print(f"bigreg: {message}", file=sys.stderr)
