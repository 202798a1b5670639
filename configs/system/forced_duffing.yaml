_target_: wedmd_torch.systems.ForcedDuffing
damping: 0.2
stiffness: 1.0
cubic: 1.0
start_range: 1.0
