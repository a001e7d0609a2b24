from snmmstudy import SNMM
from snmmstudy.runs.builders import rehearse
from tests.helpers import bumps


def test_a_failed_trial_fit_is_reported(monkeypatch, capsys):
    monkeypatch.setattr(SNMM, "fit", lambda *arguments, **names: 1 / 0)
    rehearse(SNMM("shape_invariant"), bumps(), ("subject", "time", "response"))
    assert "trial fit failed (ZeroDivisionError" in capsys.readouterr().err
