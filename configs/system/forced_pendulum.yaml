_target_: wedmd_torch.systems.ForcedPendulum
damping: 0.2
start_range: 1.0
