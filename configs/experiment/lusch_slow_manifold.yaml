# @package _global_
# Two real eigenvalues, -0.05 and -1 (Lusch, Kutz and Brunton, 2018).
defaults:
  - override /system: slow_manifold
  - override /dynamics: amplitude
  - override /optimizer: soap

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
  hidden: [48, 48]
dynamics:
  pairs: 0
  degree: 0
weak:
  support: 0.24
loss:
  residual: 0.1
  horizon: 0.6
optimizer:
  learning_rate: 0.02
trainer:
  max_epochs: 8
