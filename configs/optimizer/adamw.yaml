method: adamw
learning_rate: 0.01
weight_decay: 0.0
schedule: cosine  # or constant
