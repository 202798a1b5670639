"""Records that noise keeps in motion, and dense Gaussian algebra for them. Neither owes anything to the package."""

from bisect import bisect_left

import numpy as np
from scipy.signal import lfilter


def eigenvalues_of(periods, damping):
    """Per sample, the positive frequency of each mode."""
    return 2 * np.pi / np.asarray(periods, float) * (-damping + 1j * np.sqrt(1 - damping**2))


def shaken(eigenvalues, shapes, samples, seed=0):
    """The noise-free channels of modes of unit variance, each driven by its own white noise."""
    forces = np.random.default_rng(seed).normal(size=(len(eigenvalues), samples + 2000))
    pairs = zip(eigenvalues, forces, strict=True)
    motions = np.array([lfilter([1], [1, -np.exp(value)], force).imag[2000:] for value, force in pairs]).T
    return motions / motions.std(0) @ np.asarray(shapes, float)


def lumped_chain(rates, lump, samples, seed=0):
    """Indicators of lumps of a chain whose neighbours swap at ``rates``, and its decay times, slowest first."""
    P = np.diag(rates, 1) + np.diag(rates, -1)
    P += np.diag(1 - P.sum(1))
    edges, states = P.cumsum(1).tolist(), [0]
    for draw in np.random.default_rng(seed).random(samples - 1).tolist():
        states.append(bisect_left(edges[states[-1]], draw))
    return np.eye(len(P) // lump)[np.array(states) // lump], -1 / np.log(np.linalg.eigvalsh(P)[::-1][1:3])


def joint_gaussian(system, u):
    """The mean ``(T, c)`` and covariance ``(T c, T c)`` of an innovations form's samples under ``u`` ``(T, m)``."""
    A, B, C, D, K = (getattr(system, name).numpy() for name in "ABCDK")
    size, channels = C.shape
    sources = size + len(u) * channels
    state, weights = system.prior_mean.numpy(), np.eye(sources, size)
    means, columns = [], []
    for step, inputs in enumerate(u):
        w, error = np.r_[1, inputs], np.eye(sources, channels, -size - step * channels)
        means.append(state @ C + w @ D)
        columns.append(weights @ C + error)
        state, weights = state @ A + w @ B, weights @ A + error @ K
    spread = np.zeros((sources, sources))
    spread[:size, :size], spread[size:, size:] = system.prior_covariance, np.kron(np.eye(len(u)), system.noise)
    return np.array(means), np.hstack(columns).T @ spread @ np.hstack(columns)


def conditioned(mean, covariance, y):
    """The mean and the variances ``(T, c)`` of all samples, given those of ``y`` that are not NaN."""
    known = ~np.isnan(y).ravel()
    gain = np.linalg.solve(covariance[known][:, known], covariance[known])
    variances = np.diag(covariance - covariance[:, known] @ gain)
    return mean + ((y - mean).ravel()[known] @ gain).reshape(y.shape), variances.reshape(y.shape)
