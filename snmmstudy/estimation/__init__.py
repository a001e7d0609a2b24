"""The estimators, in layers. Start with `fit` in `snmm.py`; docs/architecture.md has the map."""
