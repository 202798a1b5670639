# @package _global_
# The flow behind a cylinder, from starts off its attractor (Lusch, Kutz and Brunton, 2018).
defaults:
  - override /system: wake
  - override /dynamics: amplitude
  - override /optimizer: soap

system:
  on_bowl: false
simulation:
  starts: 3500
  dt: 0.01
  duration: 1.0
  measurement_noise: 0.0
data:
  batch_size: 32
dictionary:
  latent_dim: 3
  hidden: [48, 48]
dynamics:
  pairs: 1
  degree: 2
weak:
  support: 0.12
loss:
  residual: 0.1
  horizon: 0.3
optimizer:
  learning_rate: 0.02
trainer:
  max_epochs: 15
