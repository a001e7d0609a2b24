"""Arrays by subject, small numerics and the compiler. Start with `panel.py`."""
