"""Reference data that owe nothing to the package: SciPy orbits and exactly discretised linear SDEs."""

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

SPIRAL = np.array([[-0.1, 2.0], [-2.0, -0.1]])


def duffing(t, y):
    return [y[1], -y[0] + y[0] ** 3 / 6 - 0.1 * y[1]]


def van_der_pol(t, y):
    return [y[1], 0.1 * (1 - y[0] ** 2) * y[1] - y[0]]


def spiral(t, y):
    return SPIRAL @ y


def orbit(field, start, duration, dt):
    t = np.arange(round(duration / dt) + 1) * dt
    return t, solve_ivp(field, (0, t[-1]), start, t_eval=t, rtol=1e-12, atol=1e-13, method="DOP853").y.T


def noisy(y, level, seed=0):
    return y + level * np.random.default_rng(1000 + seed).normal(size=np.shape(y))


def linear_sde(A, samples, dt, seed=0, sigma=1.0):
    """A stationary path of dx = A x dt + sigma dW, for a diagonalisable A."""
    A = np.atleast_2d(A)
    step = scipy.linalg.expm(A * dt)
    stationary = scipy.linalg.solve_continuous_lyapunov(A, -(sigma**2) * np.eye(len(A)))
    kicks = np.random.default_rng(seed).normal(size=(samples, len(A)))
    kicks[0] = np.linalg.cholesky(stationary) @ kicks[0]
    kicks[1:] = kicks[1:] @ np.linalg.cholesky(stationary - step @ stationary @ step.T).T
    values, vectors = np.linalg.eig(step)
    parts = np.linalg.solve(vectors, kicks.T)
    return (vectors @ np.array([lfilter([1], [1, -v], part) for v, part in zip(values, parts, strict=True)])).real.T


def euler_paths(drift, noise, starts, samples, dt, seed=0, substeps=5):
    rng, x, path = np.random.default_rng(seed), np.array(starts, dtype=float), []
    for _ in range(samples):
        path.append(x)
        for kick in rng.normal(size=(substeps, *x.shape)) * (dt / substeps) ** 0.5:
            x = x + drift(x) * dt / substeps + noise(x) * kick
    return np.stack(path, 1)


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def nearest(eigenvalues, value):
    eigenvalues = np.asarray(eigenvalues)
    return eigenvalues[np.abs(eigenvalues - value).argmin()]
