"""From weak matrices to a generator, its spectrum and its noise."""
