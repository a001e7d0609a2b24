"""The estimators, in layers. Start with `fit` in `curve_fitter.py`; docs/architecture.md has the map."""
