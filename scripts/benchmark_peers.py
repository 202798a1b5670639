"""The same as ``python scripts/benchmarks peers``."""

from benchmarks.peers import main

if __name__ == "__main__":
    main()
