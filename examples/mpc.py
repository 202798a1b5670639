"""Hold a Duffing oscillator at a set point by model predictive control, through the gradients of ``simulate``."""

import numpy as np
import torch
from scipy.optimize import minimize

import wedmd_torch as wk
from wedmd_torch import systems

DT, HORIZON, TARGET, LIMIT = 0.2, 10, 0.8, 2.0
plant = systems.ForcedDuffing()
run = systems.simulate(plant, [0.0, 0.0], dt=DT, duration=200, u=systems.RandomSteps(8, amplitude=LIMIT))
model = wk.fit(run.values, DT, u=run.inputs, forecaster="map", delays=0)
times = DT * torch.arange(HORIZON + 1, dtype=torch.float64)


def cost(plan: np.ndarray, x: torch.Tensor) -> tuple[float, np.ndarray]:
    u = torch.tensor(plan, requires_grad=True)
    position, velocity = model.simulate(x, times, u=u).T
    total = (position - TARGET).square().sum() + 0.1 * velocity.square().sum() + 0.01 * u.diff().square().sum()
    return total.item(), torch.autograd.grad(total, u)[0].numpy()


x, plan = torch.zeros(2, dtype=torch.float64), np.zeros(HORIZON + 1)
for _ in range(30):
    plan = minimize(cost, plan, args=(x,), jac=True, bounds=[(-LIMIT, LIMIT)] * len(plan), options={"maxiter": 8}).x
    x = systems.advance(plant, x, plan[:1], DT)
    plan = np.append(plan[1:], plan[-1])
distance = abs(float(x[0]) - TARGET)
print(f"After 6 time units the true plant is {distance:.1e} from its set point.")
