"""The experiments of the paper, with `power` and `robustness`: clients of `study`. Start with `simulation.py`."""
