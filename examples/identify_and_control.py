"""Identify Korda and Mezić's driven Van der Pol oscillator from short runs, and stabilise it by LQR.

python examples/identify_and_control.py [picture.png]
"""

import sys

import numpy as np
from scipy.linalg import solve_discrete_are

import wedmd_torch as wk
from wedmd_torch import systems

DT = 0.01
plant = systems.ForcedVanDerPol()
runs = systems.simulate(plant, 101, dt=DT, duration=1, u=systems.RandomSteps(), measurement_noise=0.001)
y, u = runs.values, runs.inputs
choices = {"dictionary": wk.MonomialDictionary(2, 3, total_degree=True), "form": "discrete", "support": 0.15}
# The nonlinear map forecasts far ahead. The lifted linear model holds for a short time, which is enough for feedback.
nonlinear, model = (wk.fit(y[:-1], DT, u=u[:-1], forecaster=name, **choices) for name in ("map", "linear"))
unseen, lifted = (each.simulate(y[-1, 0], runs.times, u=u[-1]) for each in (nonlinear, model))
error = float((unseen - y[-1]).norm() / y[-1].norm())
print(f"The map's forecast of an unseen run errs by {error:.1%}.")

A, B, C = (matrix.numpy() for matrix in model.state_space(DT)[:3])
R = 0.01 * np.eye(1)
P = solve_discrete_are(A, B, C.T @ C, R)
gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

path = [np.array([0.6, -0.5])]
for _ in range(600):
    path.append(systems.advance(plant, path[-1], -gain @ model.lift(path[-1]).numpy(), DT).numpy())
distance = np.linalg.norm(path[-1])
print(f"After 6 time units the true plant is {distance:.1e} from its unstable equilibrium.")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    lines = [left.plot(runs.times, x, style)[0] for x, style in [(y[-1], "k"), (unseen, "C1--"), (lifted, "C0:")]]
    left.legend(lines, ["measured", "map", "lifted linear"])
    left.set(xlabel="time", ylabel="states of an unseen run")
    right.plot(DT * np.arange(len(path)), path, label=["x1", "x2"])
    right.set(xlabel="time", ylabel="states of the controlled plant")
    right.legend()
    figure.savefig(sys.argv[1], dpi=120)
