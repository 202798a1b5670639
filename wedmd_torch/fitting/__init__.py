"""``fit`` and ``StreamingFit``: from samples and keywords to a model."""
