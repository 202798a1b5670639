"""A pendulum slows as it swings wider, so no single eigenvalue fits it. Learn its frequency against its amplitude.

python examples/continuous_spectrum.py [picture.png]
"""

import sys

import lightning
import numpy as np
import torch
from scipy.special import ellipk

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

DT = 0.2
pendulum = systems.Pendulum(damping=0.0)
y = systems.simulate(pendulum, 100, dt=DT, duration=8, step=0.1, measurement_noise=0.02).values

torch.manual_seed(0)
data = TrajectoryDataModule(y, DT, batch_size=24, steps_per_epoch=250)
dictionary = wk.EncoderDictionary(state_dim=2, latent_dim=2, hidden=(32,), activation="tanh")
module = KoopmanModule(dictionary, support=2.0, dynamics="amplitude", method="soap", learning_rate=0.03, residual=0.1)
lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False).fit(module, datamodule=data)
model = module.to_model(data, baseline=False)

angles = np.linspace(0.3, 2.0, 18)
released = np.stack([angles, 0 * angles], 1)
learned = model.local_eigenvalues(released)[:, 0].imag.numpy()
exact = np.pi / 2 / ellipk(np.sin(angles / 2) ** 2)
error = np.abs(learned / exact - 1).max()
print(f"The frequency falls from {learned[0]:.3f} to {learned[-1]:.3f} radians per unit time, within {error:.1%}.")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(angles, exact, "k", label="exact")
    left.plot(angles, learned, "o", label="learned")
    left.set(xlabel="largest angle", ylabel="angular frequency")
    left.legend()
    truth = systems.simulate(pendulum, released[[3, -3]], dt=DT, duration=24)
    right.plot(truth.times, truth.values[..., 0].T, "k")
    right.plot(truth.times, model.simulate(truth.values[:, 0], truth.times)[..., 0].T, "C0--")
    right.set(xlabel="time (trained to 8)", ylabel="angle")
    figure.savefig(sys.argv[1], dpi=120)
