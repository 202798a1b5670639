# @package _global_
# A pendulum seen only through 64 noisy sensors.
defaults:
  - override /system: pendulum_sensors
  - override /optimizer: soap

simulation:
  dt: 0.04
data:
  per_channel: false
dictionary:
  latent_dim: 16
weak:
  support: 0.8
loss:
  reconstruction: 0.1  # at 1, the spare latents learn the noise
optimizer:
  learning_rate: 0.03
trainer:
  max_epochs: 4
