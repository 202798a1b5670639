"""Run one benchmark. ``NAME --help`` gives its flags."""

import argparse
import ast
import importlib
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def summaries() -> dict[str, str]:
    """The first line of each benchmark's docstring. The sources are parsed and not imported, as peers may be absent."""
    found = {}
    for path in [*FOLDER.glob("[!_]*.py"), *FOLDER.glob("*/__init__.py")]:
        source = ast.parse(path.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in source.body):
            name = path.relative_to(FOLDER).parts[0].removesuffix(".py")
            found[name] = (ast.get_docstring(source) or "").partition("\n")[0]
    return dict(sorted(found.items()))


def main() -> int | None:
    benchmarks = summaries()
    parser = argparse.ArgumentParser(
        prog="python scripts/benchmarks",
        usage="%(prog)s NAME [flags]",
        description=__doc__,
        epilog="\n".join(f"  {name:20}{summary}" for name, summary in benchmarks.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=benchmarks, metavar="NAME", help="one of those below")
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).name
    # With this folder itself on the path, a benchmark would hide any installed module of its name.
    sys.path[:] = [str(FOLDER.parent), *(entry for entry in sys.path if Path(entry).resolve() != FOLDER)]
    sys.argv[:2] = [f"benchmarks {name}"]
    return importlib.import_module(f"{FOLDER.name}.{name}").main()


if __name__ == "__main__":
    sys.exit(main())
