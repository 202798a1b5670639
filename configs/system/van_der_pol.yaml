_target_: wedmd_torch.systems.VanDerPol
mu: 1.0
start_range: 3.0
