_target_: wedmd_torch.systems.Linear
matrix: [[-0.1, 1.0], [-1.0, -0.1]]
start_range: 1.0
