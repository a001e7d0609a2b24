"""What an algorithm is given and passes on. Start with `state.py`."""
