import pandas as pd
import pytest

from snmmstudy.paper.reports import comparison


@pytest.mark.parametrize(
    "changes, verdict",
    [
        ({}, "agrees"),
        ({"mean": 0.8}, "differs"),
        ({"mean": 0.8, "mean_mcse": 0.05}, "agrees"),
        ({"identified": False}, "not identified"),
        ({"n_ok": 3}, "too few fits"),
    ],
)
def test_verdicts_follow_the_run(changes, verdict):
    row = {
        "method": "lasso_saem",
        "parameter": "sigma2",
        "n_ok": 100,
        "identified": True,
        "mean": 0.72,
        "mean_mcse": 0.015,
    }
    row |= {"mse": 0.12, "mse_mcse": 0.01, "ci_low": 0.69, "ci_high": 0.75}
    cells = comparison.compare("table4", pd.DataFrame([row | changes]))
    assert cells["verdict"][0] == verdict and bool(cells["reason"][0]) == (verdict == "differs")
    assert len(comparison.explanations(cells)) == (verdict == "differs")
