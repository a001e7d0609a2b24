import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

from snmmstudy.estimation.answers import growth


@given(st.integers(0, 10_000))
def test_the_most_prominent_peak_is_scipys(seed):
    values, times = np.random.default_rng(seed).normal(size=60).cumsum(), np.arange(60.0)
    tops, shapes = find_peaks(values, prominence=0)
    best, peak = shapes["prominences"].argmax(), growth.find_peak(times, values, values[None], times >= 0)
    assert (peak.time, *peak.troughs) == (tops[best], shapes["left_bases"][best], shapes["right_bases"][best])


def test_a_peak_between_two_times_is_found_exactly_and_an_end_is_left_alone():
    values = np.array([5 - 2 * (np.arange(6) - 2.3) ** 2, np.arange(6.0)])
    offsets, tops = growth.vertices(values, values.argmax(axis=1))
    assert [*offsets, *tops] == pytest.approx([0.3, 0, 5, 5])
