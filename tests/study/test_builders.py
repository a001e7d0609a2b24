from snmmstudy import SNMM
from tests.helpers import bumps


def test_a_failed_trial_fit_is_reported(monkeypatch, capsys):
    monkeypatch.setattr(SNMM, "fit", lambda *arguments, **names: 1 / 0)
    SNMM("shape_invariant").warm_up(bumps())
    assert "trial fit failed (ZeroDivisionError" in capsys.readouterr().err
