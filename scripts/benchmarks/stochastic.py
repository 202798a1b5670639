"""The default fit on SDE data: spectra, drift, diffusion, convergence, and the coverage of intervals.

python scripts/benchmarks stochastic [--only spectrum ...] [--seeds 100]
"""

import argparse
import re
import warnings

import numpy as np
import torch
from scipy.signal import lfilter

import wedmd_torch as wk
from wedmd_torch import systems

ROTATING = [[-0.5, 2.0], [-2.0, -0.5]]
Z90 = 1.645


def ornstein_uhlenbeck(samples: int, noise: float, seed: int) -> np.ndarray:
    """dX = −X dt + dW at step 0.01, discretised exactly."""
    rng, decay = np.random.default_rng(seed), np.exp(-0.01)
    path = lfilter([np.sqrt((1 - decay**2) / 2)], [1, -decay], rng.normal(size=samples + 1000))[1000:]
    return path + noise * rng.normal(size=samples)


def nearest(model: wk.KoopmanModel, value: complex) -> int:
    return int((model.eigenvalues - value).abs().argmin())


def spectrum(seeds: int) -> None:
    print("| Estimator | Measurement noise | −1 | −2 | −3 |\n|---|---|---|---|---|")
    for estimator in ("auto", "least_squares"):
        for noise in (0.0, 0.5):
            y = ornstein_uhlenbeck(10**6, noise, 0)
            model = wk.fit(y, dt=0.01, dictionary=wk.MonomialDictionary(1, 3), estimator=estimator)
            pairs = zip(model.eigenvalues[1:].real.tolist(), model.eigenvalue_errors[1:, 0].tolist(), strict=True)
            print(f"| {estimator} | {noise} | " + " | ".join(f"{v:.2f} ± {e:.2f}" for v, e in pairs) + " |")


def van_der_pol(seeds: int) -> None:
    system = systems.VanDerPol(mu=0.1)
    clean = systems.simulate(system, [1.0, 0.0], dt=0.01, duration=40)
    results: dict[str, list[list[float]]] = {"auto": [], "least_squares": []}
    for seed in range(min(seeds, 10)):
        starts = np.random.default_rng(seed).uniform(-2.5, 2.5, (256, 2))
        paths = systems.simulate(
            system, starts, dt=0.01, duration=40, process_noise=0.1, measurement_noise=0.1, seed=seed
        )
        for estimator, found in results.items():
            model = wk.fit(paths.values, dt=0.01, forecaster="flow", estimator=estimator)
            sigma = model.diffusion(clean.clean).mean(0).diagonal().sqrt().tolist()
            error = (model.simulate([1.0, 0.0], clean.times) - clean.clean).norm() / clean.clean.norm()
            terms = [[term.partition(" ")[2] for term in re.split(" [+-] ", line[6:])] for line in model.equations()]
            found.append([100 * float(error), terms == [["x2"], ["x1", "x2", "x1^2 x2"]], *sigma])
    print("| Estimator | Exactly the four terms | σ | Median error of the clean orbit | Worst |\n|---|---|---|---|---|")
    for estimator, found in results.items():
        errors, exact, *sigmas = np.transpose(found)
        print(
            f"| {estimator} | {exact.sum():.0f} of {len(exact)} | {np.min(sigmas):.4f} to {np.max(sigmas):.4f} | "
            f"{np.median(errors):.1f} % | {errors.max():.1f} % |"
        )


def known_answers(seeds: int) -> None:
    pearson = systems.CustomSystem(lambda x: -x, 1, lambda x: (0.5 + 0.25 * x**2).sqrt())
    paths = systems.simulate(
        pearson, np.zeros((250, 1)), dt=0.01, duration=40, process_noise=1.0, measurement_noise=0.1, step=0.01
    )
    x = torch.linspace(-1.5, 1.5, 31, dtype=torch.float64)[:, None]
    worst = (wk.fit(paths.values, dt=0.01).diffusion(x)[:, 0] / (0.5 + 0.25 * x**2) - 1).abs().max()
    print(f"Diffusion 0.5 + 0.25 x², worst error on |x| ≤ 1.5: {100 * worst:.1f} %")
    paths = systems.simulate(
        systems.Linear(ROTATING), 250, dt=0.02, duration=40, process_noise=1.0, measurement_noise=0.3, step=0.02
    )
    model = wk.fit(paths.values, dt=0.02)
    print(f"Rotating SDE, truth −0.5 + 2i: {complex(model.eigenvalues[nearest(model, 2j)]):.3f}")


def convergence(seeds: int) -> None:
    print("| Samples | RMS error of −1 | times √T |\n|---|---|---|")
    fixed = {"dictionary": wk.MonomialDictionary(1, 1), "support": 0.3, "estimator": "causal", "forecaster": "linear"}
    for samples in (10**4, 10**5, 10**6):
        models = (wk.fit(ornstein_uhlenbeck(samples, 0.5, seed), dt=0.01, **fixed) for seed in range(min(seeds, 40)))
        error = np.sqrt(np.mean([(float(model.eigenvalues[1].real) + 1) ** 2 for model in models]))
        print(f"| {samples:,} | {error:.3f} | {error * np.sqrt(0.01 * samples):.2f} |", flush=True)


def double_well_rate() -> float:
    """The slowest rate of dX = (X − X³) dt + dW, from a fine discretisation of its generator."""
    x = np.linspace(-3, 3, 1201)
    potential, hop = 2 * (x**4 / 4 - x**2 / 2), 0.5 / (x[1] - x[0]) ** 2
    leaving = np.r_[np.exp(-np.diff(potential) / 2), 0] + np.r_[0, np.exp(np.diff(potential) / 2)]
    return float(np.linalg.eigvalsh(hop * (np.eye(1201, k=1) + np.eye(1201, k=-1) - np.diag(leaving)))[-2])


def coverage(seeds: int) -> None:
    well = systems.CustomSystem(lambda x: x - x**3, 1)
    cases = [
        ("Rotating linear SDE", systems.Linear(ROTATING), wk.MonomialDictionary(2, 1, True), -0.5 + 2j),
        ("Double well", well, wk.MonomialDictionary(1, 5), double_well_rate()),
    ]
    leads = np.array([1, 5, 20, 60, 150])
    print("| System | Eigenvalue | " + " | ".join(f"{0.02 * lead:g} ahead" for lead in leads) + " |\n|" + "---|" * 7)
    for name, system, dictionary, truth in cases:
        # Each seed is an independent record of 20 paths, each 20 time units long after a run-in.
        starts = np.zeros((20 * seeds, dictionary.state_dim))
        paths = systems.simulate(
            system, starts, dt=0.02, duration=28, process_noise=1.0, measurement_noise=0.2, step=0.01
        )
        eigenvalue, forecasts = [], []
        for y in paths.values[:, 250:].split(20):
            model = wk.fit(y[:, :1000], dt=0.02, dictionary=dictionary, forecaster="linear")
            index = nearest(model, truth)
            missed = torch.view_as_real(model.eigenvalues[index] - truth).abs()
            eigenvalue += (missed < Z90 * model.eigenvalue_errors[index])[: 1 + (complex(truth).imag != 0)].tolist()
            _, lower, upper = model.forecast_interval(0.02 * (999 + leads), history=y[:5, :1000])
            forecasts.append(((lower < y[:5, 999 + leads]) & (y[:5, 999 + leads] < upper)).double().mean((0, 2)))
        shares = [np.mean(eigenvalue), *torch.stack(forecasts).mean(0).tolist()]
        print(f"| {name} | " + " | ".join(f"{100 * share:.0f} %" for share in shares) + " |", flush=True)


PARTS = {part.__name__: part for part in (spectrum, van_der_pol, known_answers, convergence, coverage)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wk.FitWarning)
    for name in arguments.only:
        print(f"\n--only {name}\n")
        PARTS[name](arguments.seeds)
