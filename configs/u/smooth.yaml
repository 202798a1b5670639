_target_: wedmd_torch.systems.SmoothRandom
timescale: 1.0  # in time units
amplitude: 1.0
offset: 0.0
