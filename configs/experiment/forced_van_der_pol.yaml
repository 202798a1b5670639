# @package _global_
# Korda and Mezić's forced oscillator and their data, with measurement noise. The model has a state space for control.
defaults:
  - override /system: forced_van_der_pol
  - override /u: random

simulation:
  starts: 1000
  dt: 0.01
  duration: 2.0
  measurement_noise: 0.05
dictionary:
  latent_dim: 14
  hidden: [48, 48]
weak:
  support: 0.2
  form: discrete
trainer:
  max_epochs: 8
