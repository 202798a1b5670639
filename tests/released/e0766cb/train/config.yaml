output_dir: train
resume: false
overwrite: false
seed: 0
weak:
  support: null
  overlap: 0.5
  estimator: least_squares
  instrument: null
  gap: 0.0
  ridge: 0.0
refit:
  include_validation: true
  forecaster: linear
  estimator: null
  support: null
  overlap: null
data:
  path: trials.csv
  time: null
  columns: null
  trajectory: null
  dt: null
  time_unit: null
  date_order: null
  decimal: null
  missing: null
  encoding: null
  sheet: null
  skip_rows: null
  sort_times: null
  validation: 0.2
  stretch: null
  batch_size: 4
  steps_per_epoch: 10
  delays: 0
  per_channel: true
dictionary:
  _target_: wedmd_torch.EncoderDictionary
  state_dim: null
  latent_dim: 2
  hidden:
  - 4
  decoder_hidden: null
  activation: silu
  include_state: false
  include_constant: true
  encoder: null
  decoder: null
loss:
  residual: 0.001
  reconstruction: 1.0
  forecast: 1.0
  stability: 0.0
  horizon: null
optimizer:
  learning_rate: 0.05
  weight_decay: 0.0
  schedule: constant
trainer:
  max_epochs: 2
  patience: null
  accelerator: cpu
  devices: 1
  precision: 64
  gradient_clip_val: 1.0
data_digest: e30f8c3e28816117
