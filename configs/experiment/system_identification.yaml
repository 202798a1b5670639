# @package _global_
# A nonlinear model of a plant, from a file of its inputs and outputs. Give data.path and data.inputs.
# A forecast starts from 13 samples.
defaults:
  - override /data: file
  - override /dynamics: nonlinear
  - override /optimizer: soap

data:
  inputs: ???
  delays: 12
  stretch: 128 steps
dictionary:
  latent_dim: 6
  hidden: [32]
dynamics:
  ridge: 0.1
weak:
  form: discrete
  hold: zero
  support: 1 step
loss:
  horizon: 64 steps
optimizer:
  learning_rate: 0.01
  weight_decay: 0.1
trainer:
  max_epochs: 6
  monitor: forecast_error
  patience: 4
refit:
  steps: 200
