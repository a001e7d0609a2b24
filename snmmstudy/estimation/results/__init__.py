"""All that follows a fit. Start with `fitted.py`."""
