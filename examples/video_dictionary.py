"""Learn a dictionary from noisy films of a swinging rod, and forecast a film that it has not seen.

python examples/video_dictionary.py [picture.png]
"""

import sys

import lightning
import torch

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

DT = 0.3
camera = systems.PendulumVideo(damping=0.1, max_energy=-0.5, size=12)
films = systems.simulate(camera, 41, dt=DT, duration=9, measurement_noise=0.05)  # values: (41, 31, 12, 12)

# One frame shows the angle and not the speed, so a state is two frames.
torch.manual_seed(0)
data = TrajectoryDataModule(films.values[1:], DT, delays=1, batch_size=4, steps_per_epoch=250)
dictionary = wk.ConvolutionalDictionary(data.sample_shape, latent_dim=3, hidden=(32,), delays=1)
module = KoopmanModule(
    dictionary, support=2 * DT, form="discrete", dynamics={"kind": "nonlinear", "ridge": 0.01}, learning_rate=0.01
)
lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(
    module, datamodule=data
)
model = module.to_model(data, baseline=False)  # Leave that out to have the model compared with a plain wk.fit.
print(model)

truth = films.clean[0, 6:]
forecast = model.forecast(films.times[6:], history=films.values[0, :6])  # (25, 12, 12)
error = float((forecast - truth).norm() / (truth - films.clean.mean((0, 1))).norm())
print(f"From six noisy frames, the next 25 are forecast with the relative error {error:.2f}.")

if __name__ == "__main__" and sys.argv[1:]:
    wk.plots.report(model).savefig(sys.argv[1])
