# @package _global_
# The state and one learned observable close exactly, with eigenvalues -0.05, -0.1 and -1.
defaults:
  - override /system: slow_manifold

simulation:
  dt: 0.05
  measurement_noise: 0.0
dictionary:
  latent_dim: 1
  hidden: [32, 32]
  decoder_hidden: []
  include_state: true
weak:
  support: 1.0
loss:
  residual: 1.0
trainer:
  max_epochs: 10
