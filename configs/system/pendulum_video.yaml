_target_: wedmd_torch.systems.PendulumVideo
damping: 0.2
max_energy: 0.5
size: 24
