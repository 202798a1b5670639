"""Linear plants sampled exactly by SciPy."""

import numpy as np
from scipy.signal import cont2discrete, dlsim, lsim

OSCILLATOR = np.array([[0, 1], [-4, -0.3]]), np.array([[0.0], [1.0]]), np.eye(2), np.zeros((2, 1))
THIRD_ORDER = (
    np.array([[-0.2, 1.5, 0], [-1.5, -0.2, 1], [0, 0, -0.7]]),
    np.array([[0, 1], [0.5, 0], [1, -1]]),
    np.eye(3),
    np.zeros((3, 2)),
)


def seen_through(plant, rows):
    A, B, C, D = plant
    return A, B, C[rows], D[rows]


def random_input(plant, samples=400, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (samples, plant[1].shape[1]))


def square_input(plant, samples=400):
    return (-1.0) ** (np.arange(samples)[:, None] // np.array([30, 47])[: plant[1].shape[1]])


def response(plant, u, dt, hold="zero", x0=None):
    if hold == "zero":
        return dlsim(cont2discrete(plant, dt), u, x0=x0)[1]
    return lsim(plant, u, dt * np.arange(len(u)), X0=x0)[1].reshape(len(u), -1)


def frequency_response(plant, points):
    A, B, C, D = (np.asarray(matrix) for matrix in plant[:4])
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points])
