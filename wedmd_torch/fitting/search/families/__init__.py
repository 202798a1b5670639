"""Each family proposes the candidates of one kind of model."""
