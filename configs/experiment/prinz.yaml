# @package _global_
# Diffusion among four wells. The slowest eigenvalues are -1.20, -7.89 and -15.36.
defaults:
  - override /system: prinz
  - override /loss: spectral

simulation:
  starts: 500  # the slowest rate has a standard error of 2 % from 400 paths, and of 4 % from 100
  dt: 0.001
data:
  stretch: 0.5
dictionary:
  latent_dim: 3
  hidden: [32, 32]
  decoder_hidden: []
weak:
  support: 0.04
  estimator: causal
trainer:
  max_epochs: 10
