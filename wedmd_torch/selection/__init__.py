"""From samples to a model: candidates, their validation, and the final fit."""
