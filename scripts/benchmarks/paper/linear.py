"""The paper's analysis of linear systems: the spectrum, the variance of G and D, and the SDE generator."""

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov
from torch import nn

import wedmd_torch as wk
from wedmd_torch.systems import Linear, OrnsteinUhlenbeck, simulate

from .setting import Run, markdown

A = np.array([[-0.1, 1.0], [-1.0, -0.1]])


def spectrum(run: Run) -> str:
    """The error of the eigenvalues −0.1 ± i of a clean linear system, with the channels as observables."""
    rows = []
    for dt in (0.1, 0.05, 0.01):
        y = simulate(Linear(A.tolist()), (1.0, 0.0), dt=dt, duration=20.0, step=0.002).values
        L = wk.solve_generator(*wk.WeakKoopmanLayer(nn.Identity(), support=2.0)(y, dt=dt))
        found = torch.linalg.eigvals(L), wk.fit(y, dt=dt).eigenvalues
        rows.append([f"{dt}", *(wk.spectral_distance(np.linalg.eigvals(A), values) for values in found)])
    return markdown(["δt", "Paper, r = 2", "Default"], rows)


def variance(run: Run, paths: int = 4000, sigma: float = 0.1, dt: float = 0.01) -> str:
    """Variances of the last row of G and D, summed over the channels, for dy = A y dt + σ dW."""
    y = simulate(Linear(A.tolist()), [(1.0, 0.0)] * paths, dt=dt, duration=5.0, process_noise=sigma).values
    rows = []
    for support in (0.5, 1.0, 2.0):
        layer = wk.WeakKoopmanLayer(nn.Identity(), support)
        windows, (G, D) = layer.windows(dt), layer(y, dt=dt)
        centre = (G.shape[1] - 1) * windows.stride + windows.half_width
        of_G, of_D, printed = closed_form(centre * dt, windows.support, windows.power, sigma)
        sampled_G, sampled_D = (float(matrix[:, -1].var(0).sum()) for matrix in (G, D))
        # D / ∫ψ dt estimates −y′, as a central difference does y′.
        differenced = float(((y[:, centre + 1] - y[:, centre - 1]) / (2 * dt)).var(0).sum())
        variances = [f"{value:.2e}" for value in (sampled_G, of_G, printed, sampled_D, of_D)]
        rows.append([f"{support:g}", *variances, differenced / (sampled_D / windows.mass**2)])
    header = ["r", "Var G, sampled", "corrected form", "printed form", "Var D, sampled", "printed form"]
    return markdown([*header, "Gain over differences"], rows)


def closed_form(centre: float, support: float, power: float, sigma: float) -> tuple[float, float, float]:
    """Var G, Var D, and Var G as the paper prints it: r² times the integral over [0, 1]² alone."""
    s = np.linspace(-1, 1, 401)
    step, t = s[1] - s[0], centre + support / 2 * s
    # For t₁ ≤ t₂, E[ỹ(t₂) ỹ(t₁)ᵀ] = exp(A(t₂ − t₁)) P(t₁), where P(t) = P∞ − exp(At) P∞ exp(Aᵀt).
    limit = solve_continuous_lyapunov(A, -(sigma**2) * np.eye(2))
    flow, lagged = expm(t[:, None, None] * A), expm((t - t[0])[:, None, None] * A)
    P = limit - flow @ limit @ flow.mT
    i, j = np.indices((len(s), len(s)))
    covariance = np.einsum("ijab,ijba->ij", lagged[abs(i - j)], P[np.minimum(i, j)])
    bump, slope = (1 - s**2) ** power, -2 * power * s * (1 - s**2) ** (power - 1)

    def integral(weight: np.ndarray) -> float:
        return float(step**2 * weight @ covariance @ weight)

    right_half = bump * np.heaviside(s.round(12), 0.5)
    return (support / 2) ** 2 * integral(bump), integral(slope), support**2 * integral(right_half)


def generator(run: Run) -> str:
    """Eigenvalues of dX = −X dt + dW in a cubic dictionary, from 100 stationary paths to t = 50."""
    starts = np.random.default_rng(0).standard_normal((100, 1)) / np.sqrt(2)
    y = simulate(OrnsteinUhlenbeck(), starts, dt=0.01, duration=50.0).values
    rows = [["Truth", "−1, −2, −3"]]
    for label, choices in (
        ("Paper, r = 0.5", {"estimator": "least_squares", "support": 0.5}),
        ("Default", {}),
    ):
        values = wk.fit(y, dt=0.01, dictionary=wk.MonomialDictionary(1, 3), **choices).eigenvalues
        values = values[values.abs().argsort()][1:]  # The constant's zero is no estimate.
        rows.append([label, ", ".join(f"{value:.3f}".replace("-", "−") for value in values.real)])
    return markdown(["Method", "Real parts of the eigenvalues"], rows)
