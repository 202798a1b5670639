# AdamW in the eigenvectors of the gradients' covariances. It fits small networks far more precisely.
method: soap
learning_rate: 0.005
weight_decay: 0.0
schedule: cosine  # or constant
