"""The command line: results on standard output, progress and errors on standard error."""

import io
import sys
import warnings
from collections.abc import Sequence

from bigreg.cli.arguments import flag_hint, parser
from bigreg.errors import BigregError, BigregWarning

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        options = parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("always", BigregWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            options.run(options)
    except BigregError as error:
        _tell(f"error: {error}{flag_hint(str(error))}")
        return 1
    except MemoryError:
        _tell("error: out of memory. Try fewer terms.")
        return 1
    except KeyboardInterrupt:
        _tell("interrupted")
        return INTERRUPTED
    return 0


def _tell(message: str) -> None:
    print(f"bigreg: {message}", file=sys.stderr)
