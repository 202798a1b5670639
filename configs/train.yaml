# wedmd train. Any key can be set on the command line, as in optimizer.learning_rate=0.003.
defaults:
  - _self_
  - data: simulated
  - system: van_der_pol
  - u: null
  - dictionary: encoder
  - dynamics: linear
  - loss: forecast
  - optimizer: adamw
  - trainer: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: null  # a new folder under runs/
resume: false
overwrite: false
seed: 0

# For data=simulated.
u: null  # the input of a forced system; by default as u=random
simulation:
  starts: 320
  dt: 0.02
  duration: 10.0
  process_noise: null  # the system's own
  measurement_noise: 0.1
  step: null  # the system's own
  hold: auto  # of the input between samples: zero or linear; auto is the signal's own way
  cache_dir: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/wedmd_torch  # null keeps nothing
  test_starts: 64  # unseen clean starts to score on, if there is no process noise

weak:
  support: null  # in time units; 8 to 20 steps, by the corner rule
  overlap: 0.5
  estimator: least_squares  # causal, for data with process noise
  instrument: null
  gap: 0.0
  ridge: 0.0
  form: continuous  # discrete is exact for maps and held inputs
  hold: auto  # of inputs between samples: zero, linear or smooth; auto tells it from the data
  coupling: additive  # bilinear multiplies every observable by each input

# The final fit. A null takes the value that training used.
refit:
  include_validation: false
  steps: 0  # more steps of training on all data, with include_validation
  baseline: true  # compare the model with a plain fit of the same data
  forecaster: null
  estimator: null
  support: null
  overlap: null

hydra:
  output_subdir: null
  help:
    template: |
      wedmd train [KEY=VALUE ...] [--multirun] [--cfg job] [--config-dir DIR]

      Learn a dictionary, and leave a model, its report, checkpoints and TensorBoard logs in output_dir.

        wedmd train experiment=van_der_pol output_dir=runs/vdp
        wedmd train data=file data.path=recording.csv
        wedmd train data=file data.path=rig.csv data.inputs=voltage
        wedmd train --multirun experiment=quick seed=0,1,2

      Groups (GROUP=OPTION):

      $APP_CONFIG_GROUPS
      Keys:

      $CONFIG
