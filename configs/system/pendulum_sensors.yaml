_target_: wedmd_torch.systems.PendulumSensors
damping: 0.2
max_energy: 0.5
