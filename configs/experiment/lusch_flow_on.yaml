# @package _global_
# The flow behind a cylinder, on its attractor (Lusch, Kutz and Brunton, 2018).
defaults:
  - override /system: wake
  - override /dynamics: amplitude
  - override /optimizer: soap

simulation:
  starts: 3500
  dt: 0.05
  duration: 6.0
  measurement_noise: 0.0
data:
  stretch: 1.5
  batch_size: 64
dictionary:
  latent_dim: 2
  hidden: [48, 48]
dynamics:
  pairs: 1
weak:
  support: 0.6
loss:
  residual: 0.1
  horizon: 1.5
optimizer:
  learning_rate: 0.02
trainer:
  max_epochs: 8
