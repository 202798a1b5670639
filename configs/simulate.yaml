# wedmd simulate
defaults:
  - _self_
  - system: van_der_pol
  - u: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output: simulation.csv  # or .npz
overwrite: false
starts: 1  # a number of random starts, or the starts: [1,0] or [[1,0],[2,0]]
dt: 0.01
duration: 20.0
u: null  # the input of a forced system; by default as u=random
hold: auto  # between samples: zero or linear; auto is the signal's own way
process_noise: null  # the system's own
measurement_noise: 0.0
step: null  # the system's own
seed: 0
cache_dir: null

hydra:
  output_subdir: null
  help:
    template: |
      wedmd simulate [KEY=VALUE ...] [--multirun]

      Write trajectories of a system to a file that wedmd fit and wedmd train read.

        wedmd simulate system=duffing starts=[1,0] measurement_noise=0.1 output=duffing.csv
        wedmd simulate system=van_der_pol system.mu=0.1 starts=256 process_noise=0.1 output=paths.npz
        wedmd simulate system=forced_van_der_pol u=square u.period=0.6 output=forced.csv

      Systems: duffing, linear, lorenz, ornstein_uhlenbeck, pendulum, pendulum_sensors, prinz, slow_manifold,
      van_der_pol, and custom for your own drift and diffusion.
      With inputs: forced_duffing, forced_linear, forced_pendulum, forced_van_der_pol, and custom with an input_dim.
      Inputs (u=): random, square, sine, multisine, smooth, and custom for your own function of time.

      Keys:

      $CONFIG
