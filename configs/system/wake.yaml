_target_: wedmd_torch.systems.wake.MeanFieldWake
growth: 0.1
relaxation: 10.0
on_bowl: true
start_range: 1.1
