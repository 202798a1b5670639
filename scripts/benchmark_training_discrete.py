"""The same as ``python scripts/benchmarks training_discrete``."""

from benchmarks.training_discrete import main

if __name__ == "__main__":
    main()
