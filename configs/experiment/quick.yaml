# @package _global_
# A damped Duffing oscillator, in well under a minute.
defaults:
  - override /system: duffing

simulation:
  starts: 80
  dt: 0.05
  measurement_noise: 0.05
data:
  batch_size: 16
  steps_per_epoch: 50
dictionary:
  latent_dim: 6
  hidden: [32, 32]
  decoder_hidden: []
  include_state: true
trainer:
  max_epochs: 6
