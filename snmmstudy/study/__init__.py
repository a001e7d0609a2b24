"""Any simulation study. It knows nothing of mixed models, or of the paper. Start with `study.py`."""
