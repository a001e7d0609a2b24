"""Correlation, variance, tails and censoring: whiten, update, predict. Start with `law.py`."""
