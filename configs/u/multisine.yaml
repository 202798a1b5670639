_target_: wedmd_torch.systems.Multisine
period: 20.0  # in time units
harmonics: 20
amplitude: 1.0
offset: 0.0
