_target_: wedmd_torch.systems.RandomSteps
steps: 1  # samples for which each value is held
amplitude: 1.0
offset: 0.0
