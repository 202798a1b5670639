_target_: wedmd_torch.systems.SlowManifold
slow: -0.05
fast: -1.0
start_range: 0.5
