"""From a DataFrame and options to a problem. Start with `arranging.py`."""
