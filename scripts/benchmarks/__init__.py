"""Long runs and timings. Each module here that has a ``main()`` runs as ``python scripts/benchmarks NAME [flags]``."""
