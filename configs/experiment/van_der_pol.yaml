# @package _global_
# A limit cycle that polynomials cannot linearise. 256 paths train, and 64 validate.
defaults:
  - override /system: van_der_pol
  - override /optimizer: soap

dictionary:
  latent_dim: 16
  hidden: [48, 48, 48]
weak:
  support: 0.4
optimizer:
  learning_rate: 0.04
  weight_decay: 0.04
trainer:
  max_epochs: 7
