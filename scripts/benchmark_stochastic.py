"""The same as ``python scripts/benchmarks stochastic``."""

from benchmarks.stochastic import main

if __name__ == "__main__":
    main()
