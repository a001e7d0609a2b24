"""The one SAEM loop. Start with `loop.py`."""
