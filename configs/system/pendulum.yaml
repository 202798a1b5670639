_target_: wedmd_torch.systems.Pendulum
damping: 0.2
max_energy: 0.5
