# @package _global_
# A pendulum seen only through 64 noisy sensors.
defaults:
  - override /system: pendulum_sensors
  - override /optimizer: soap

simulation:
  dt: 0.04
data:
  per_channel: false
  batch_size: 8
dictionary:
  latent_dim: 16
weak:
  support: 0.8
optimizer:
  learning_rate: 0.02
trainer:
  max_epochs: 7
