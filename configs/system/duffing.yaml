_target_: wedmd_torch.systems.Duffing
damping: 0.1
start_range: 1.2
