_target_: wedmd_torch.systems.Sine
period: 2.0  # in time units
phase: 0.0
amplitude: 1.0
offset: 0.0
