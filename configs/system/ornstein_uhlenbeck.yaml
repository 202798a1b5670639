_target_: wedmd_torch.systems.OrnsteinUhlenbeck
rate: 1.0
start_range: 1.0
