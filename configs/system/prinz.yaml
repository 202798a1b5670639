_target_: wedmd_torch.systems.Prinz
start_range: 0.9
