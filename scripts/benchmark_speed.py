"""The same as ``python scripts/benchmarks speed``."""

from benchmarks.speed import main

if __name__ == "__main__":
    main()
