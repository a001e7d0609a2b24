"""From typed settings to a result folder, and back. Start with `plan.py`."""
