"""Tasks and peer methods of the accuracy benchmarks."""
