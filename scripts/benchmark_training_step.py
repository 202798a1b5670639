"""The same as ``python scripts/benchmarks training_step``."""

from benchmarks.training_step import main

if __name__ == "__main__":
    main()
