"""Trajectories in memory: input checks, even sampling, and the coordinates that a dictionary sees."""
