"""Comparisons of groups that hold where the model is wrong. Start with `sandwich.py`.

The fit supplies the weights, and the spread of the independent subjects or clusters supplies the variance.
"""
