"""The ``wedmd`` command. A subcommand's module is loaded only when it runs, so that ``--help`` is quick."""

from __future__ import annotations

import importlib
import io
import os
import sys
from collections.abc import Sequence

from wedmd_torch.cli.flags import HYDRA_COMMANDS, build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for bad input, 2 for bad usage, 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A terminal may lack the letters of a column's name.
    try:
        if words and words[0] in HYDRA_COMMANDS:
            return importlib.import_module(f"wedmd_torch.cli.{words[0]}").main(words[1:])
        arguments = build_parser().parse_args(words)
        importlib.import_module(f"wedmd_torch.cli.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        print("wedmd: interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("WEDMD_TRACEBACK"):
            raise
        from wedmd_torch.cli.terminal import complain

        complain(f"wedmd: error: {_explain(error)}")
        return 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows, fewer columns or a shorter horizon."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}\nThis was not foreseen. WEDMD_TRACEBACK=1 shows where it arose."
