_target_: wedmd_torch.systems.SquareWave
period: 2.0  # in time units
amplitude: 1.0
offset: 0.0
