"""Tasks, plain baselines and peer methods of the accuracy benchmark."""
