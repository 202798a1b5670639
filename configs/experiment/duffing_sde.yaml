# @package _global_
# Process noise and measurement noise together. The forecast is the conditional mean.
defaults:
  - override /system: duffing

simulation:
  dt: 0.04
  process_noise: 0.1
data:
  batch_size: 64
dictionary:
  latent_dim: 6
  hidden: [32, 32]
  decoder_hidden: []
  include_state: true
weak:
  support: 0.8
  estimator: causal
loss:
  horizon: 5.0
trainer:
  max_epochs: 10
