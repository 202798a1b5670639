"""Wind shakes a structure, and two noisy sensors record it. Find its frequencies and damping without knowing the wind.

python examples/ambient_damping.py [picture.png]
"""

import sys

import numpy as np
from scipy.signal import lfilter, welch

import wedmd_torch as wk

DT, SAMPLES = 0.05, 24_000
frequencies, damping = np.array([0.8, 2.1]), np.array([0.02, 0.01])
shapes = np.array([[1.0, 0.6], [0.5, -0.8]])

rng = np.random.default_rng(0)
poles = np.exp(2 * np.pi * frequencies * (-damping + 1j * np.sqrt(1 - damping**2)) * DT)
swings = np.stack([lfilter([1], [1, -pole], rng.normal(size=SAMPLES)).imag for pole in poles], 1)
y = swings / swings.std(0) @ shapes + 0.2 * rng.normal(size=(SAMPLES, 2))

model = wk.fit(y, DT, forecaster="kalman")
ringing = model.trusted & (model.eigenvalues.imag > 0)
order = model.frequencies[ringing].argsort()
found, found_damping = (values[ringing][order].numpy() for values in (model.frequencies, model.damping_ratios))
doubt = (model.eigenvalue_errors[:, 0] / model.eigenvalues.abs())[ringing][order].numpy()
for row in zip(found, found_damping, doubt, damping, strict=True):
    print("{:.3f} Hz: damping {:.2%} ± {:.2%}, truly {:.2%}".format(*row))

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.semilogy(*welch(y[:, 0], 1 / DT, nperseg=1024), "k", linewidth=0.8)
    left.set(xlabel="frequency, Hz", ylabel="power density of sensor 1", xlim=(0, 3))
    right.plot(frequencies, 100 * damping, "kx", label="true")
    right.errorbar(found, 100 * found_damping, 200 * doubt, fmt="o", fillstyle="none", label="fitted, ± 2 errors")
    right.set(xlabel="frequency, Hz", ylabel="damping, %", xlim=(0, 3), ylim=(0, 3))
    right.legend()
    figure.savefig(sys.argv[1], dpi=120)
