# @package _global_
# A pendulum without friction, almost up to its separatrix (Lusch, Kutz and Brunton, 2018).
defaults:
  - override /system: pendulum
  - override /dynamics: amplitude
  - override /optimizer: soap

system:
  damping: 0.0
  max_energy: 0.99
simulation:
  starts: 3500
  dt: 0.02
  duration: 1.0
  measurement_noise: 0.0
data:
  stretch: 0.6
  batch_size: 64
dictionary:
  latent_dim: 2
  hidden: [32, 32, 32]
  activation: tanh
dynamics:
  pairs: 1
weak:
  support: 0.24
loss:
  residual: 0.1
  horizon: 0.6
optimizer:
  learning_rate: 0.02
trainer:
  max_epochs: 60
