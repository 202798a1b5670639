"""The fitted model: its forecasters, their intervals, and its file format."""
