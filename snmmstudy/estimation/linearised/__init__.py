"""The model linearised in its effects, and `snm`. Start with `local.py`."""
