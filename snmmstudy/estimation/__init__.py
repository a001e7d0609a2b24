"""The estimators, in layers. Start with `SNMM.fit` in `snmm.py`; docs/architecture.md has the map."""
