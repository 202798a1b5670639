"""The experiments of ``reproduce_paper.py``. Each takes a ``Run`` and returns a Markdown table."""
