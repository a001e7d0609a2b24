"""The curve steps, which find f given the effects. Start with `lasso.py`."""
