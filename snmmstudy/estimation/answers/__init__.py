"""What a fit can be asked, as plain functions of a `Fitted`. Start with `curves.py`.

`estimator.py` hands each of them its fitted result, so their docstrings are those of the public methods.
"""
