# @package _global_
# A pendulum without friction, seen only through 64 noisy sensors. Its frequency falls with its energy.
defaults:
  - override /system: pendulum_sensors
  - override /dynamics: amplitude
  - override /optimizer: soap

system:
  damping: 0.0
simulation:
  dt: 0.04
data:
  per_channel: false
  batch_size: 16
dynamics:
  degree: 3
  damped: false
weak:
  support: 2.4
loss:
  residual: 0.1
optimizer:
  learning_rate: 0.015
trainer:
  max_epochs: 16
