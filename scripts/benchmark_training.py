"""The same as ``python scripts/benchmarks training``."""

from benchmarks.training import main

if __name__ == "__main__":
    main()
