# @package _global_
# A pendulum seen only through 64 noisy sensors.
defaults:
  - override /system: pendulum_sensors

simulation:
  dt: 0.04
data:
  per_channel: false
dictionary:
  latent_dim: 16
weak:
  support: 0.8
trainer:
  max_epochs: 15
