# @package _global_
# A pendulum seen only in noisy frames of 24 × 24 pixels. One frame shows no speed, so a state is three of them.
defaults:
  - override /system: pendulum_video
  - override /dictionary: convolutional
  - override /dynamics: nonlinear
  - override /optimizer: soap

simulation:
  starts: 240
  dt: 0.2
  duration: 10.0
data:
  delays: 2
  batch_size: 8
dynamics:
  ridge: 0.001
weak:
  form: discrete
  support: 0.6
optimizer:
  learning_rate: 0.003
trainer:
  max_epochs: 14
