_target_: wedmd_torch.systems.Lorenz
sigma: 10.0
rho: 28.0
beta: 2.6666666666666665
start_range: 15.0
