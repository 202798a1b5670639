"""Candidates judged by their forecasts of held-out samples."""
