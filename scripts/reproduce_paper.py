"""The same as ``python scripts/benchmarks paper``."""

from benchmarks.paper import main

if __name__ == "__main__":
    main()
