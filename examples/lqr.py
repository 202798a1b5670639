"""Stabilise Korda and Mezić's Van der Pol oscillator by LQR on a lifted linear model."""

import numpy as np
from scipy.linalg import solve_discrete_are

import wedmd_torch as wk
from wedmd_torch import systems

DT = 0.01
plant = systems.ForcedVanDerPol()
runs = systems.simulate(plant, 100, dt=DT, duration=1, u=systems.RandomSteps(), measurement_noise=0.001)
cubic = wk.MonomialDictionary(2, 3, total_degree=True)
model = wk.fit(runs.values, DT, u=runs.inputs, dictionary=cubic, form="discrete", support=0.15, forecaster="linear")

A, B, C = (matrix.numpy() for matrix in model.state_space(DT)[:3])
R = 0.01 * np.eye(1)
P = solve_discrete_are(A, B, C.T @ C, R)
gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

x = [0.6, -0.5]
for _ in range(600):
    x = systems.advance(plant, x, -gain @ model.lift(x).numpy(), DT)
distance = float(x.norm())
print(f"After 6 time units the true plant is {distance:.1e} from its unstable equilibrium.")
