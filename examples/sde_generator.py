"""A particle hops between two wells. Find its drift, its diffusion and its rate of hopping from noisy samples.

python examples/sde_generator.py [picture.png]
"""

import sys

import numpy as np

import wedmd_torch as wk

# dx = (x − x³) dt + √DIFFUSION dW, by Euler steps of a tenth of the sampling step.
DT, DIFFUSION, RUNS = 0.05, 0.5, 100
rng = np.random.default_rng(0)
x, samples = rng.choice([-1.0, 1.0], RUNS), []
for kicks in rng.normal(scale=np.sqrt(DIFFUSION * DT / 10), size=(1000, 10, RUNS)):
    for kick in kicks:
        x = x + (x - x**3) * DT / 10 + kick
    samples.append(x)
y = np.stack(samples, 1)[..., None] + 0.05 * rng.normal(size=(RUNS, len(samples), 1))

quintic = wk.MonomialDictionary(1, 5)
model = wk.fit(y, DT, dictionary=quintic, support=0.2, estimator="causal", forecaster="linear")
grid = np.linspace(-1.5, 1.5, 121)
drift, diffusion = model.drift(grid[:, None])[:, 0].numpy(), float(model.diffusion([0.0]))
drift_error = np.abs(drift - (grid - grid**3)).max()
rate = -float(model.eigenvalues[1].real)

# The exact generator, by finite differences in its symmetric form.
fine, h = np.linspace(-2.5, 2.5, 401, retstep=True)
well = (fine - fine**3) ** 2 / (2 * DIFFUSION) + (1 - 3 * fine**2) / 2
bend = (2 * np.eye(len(fine)) - np.eye(len(fine), k=1) - np.eye(len(fine), k=-1)) / h**2
exact_rate = np.linalg.eigvalsh(DIFFUSION / 2 * bend + np.diag(well))[1]
print(*model.equations())
print(f"Diffusion {diffusion:.3f}, truly {DIFFUSION}. The wells mix at the rate {rate:.3f}, truly {exact_rate:.3f}.")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    left.plot(DT * np.arange(y.shape[1]), y[0], "k", linewidth=0.6)
    left.set(xlabel="time", ylabel="one of the runs")
    middle.plot(grid, grid - grid**3, "k", label="exact")
    middle.plot(grid, drift, "--", label="fitted")
    middle.set(xlabel="x", ylabel="drift")
    middle.legend()
    right.plot(grid, model.eigenfunctions(grid[:, None])[:, 1].real)
    right.set(xlabel="x", ylabel="slowest eigenfunction")
    figure.savefig(sys.argv[1], dpi=120)
