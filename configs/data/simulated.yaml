# Trajectories of the system group, made as the simulation section says.
validation: 0.2  # the last trajectories, or the last part of a single one
stretch: null  # in time units; up to 512 samples
batch_size: 32
steps_per_epoch: 100
delays: 0
per_channel: true  # false gives all channels one scale
