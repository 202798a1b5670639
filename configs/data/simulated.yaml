# Trajectories of the system group.
starts: 320
dt: 0.02
duration: 10.0
process_noise: null  # the system's own
measurement_noise: 0.1
step: null  # the system's own
cache_dir: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/wedmd_torch  # null keeps nothing

validation: 0.2  # the last trajectories, or the last part of a single one
stretch: null  # in time units; up to 512 samples
batch_size: 32
steps_per_epoch: 100
delays: 0
per_channel: true  # false gives all channels one scale
