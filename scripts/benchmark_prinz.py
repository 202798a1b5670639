"""The same as ``python scripts/benchmarks prinz``."""

from benchmarks.prinz import main

if __name__ == "__main__":
    main()
