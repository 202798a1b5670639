# @package _global_
# Your own recordings. The reader's keys are the flags of wedmd fit.
data:
  path: ???  # a file, or [a.csv,b.csv]
  time: null
  columns: null
  inputs: null  # columns that are control inputs: a name, or [a,b]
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
  sample_shape: null  # of one image or field, such as [24,32], if the file does not tell

  validation: 0.2  # the last trajectories, or the last part of a single one
  stretch: null  # in time units; up to 512 samples
  batch_size: 32
  steps_per_epoch: 100
  delays: 0
  per_channel: true  # false gives all channels one scale

refit:
  include_validation: true  # so that forecasts continue from the end of the recording
