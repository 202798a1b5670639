_target_: wedmd_torch.systems.ForcedVanDerPol
start_range: 1.0
