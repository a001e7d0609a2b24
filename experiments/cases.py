"""Small simulated inputs, each with its right answer in its docstring. The columns are subject, time and response."""

import numpy as np
import pandas as pd
from scipy.special import expit


def _frame(subject, time, response, **covariates):
    return pd.DataFrame({"subject": subject, "time": time, "response": response, **covariates})


def children(n=40, seed=0):
    """`sitar`. Height is 150 at age 12, where the velocity peaks at 7.5 a year; sigma2 is 0.25."""
    rng, who = np.random.default_rng(seed), np.repeat(range(n), 11)
    size, timing, intensity = rng.normal(0, (5, 1, 0.1), (n, 3))[who].T
    age = np.tile(np.arange(8, 19.0), n) + rng.uniform(-0.3, 0.3, len(who))
    u = (age - 12 - timing) * np.exp(intensity)
    return _frame(who, age, size + 140 + 2.5 * u + 20 * expit(u) + rng.normal(0, 0.5, len(who)))


def girls_and_boys(seed=0, n=25):
    """Two sets of those children; the boys are 10 taller, and peak 2 years later."""
    girls, boys = children(n, 2 * seed), children(n, 2 * seed + 1)
    boys = boys.assign(subject=boys["subject"] + n, time=boys["time"] + 2, response=boys["response"] + 10)
    return pd.concat([girls.assign(sex="girl"), boys.assign(sex="boy")], ignore_index=True)


def sparse_children(seed=0):
    """150 of the same children, each seen one to three times."""
    rng = np.random.default_rng(seed)
    visits = children(150, seed).groupby("subject")
    return pd.concat(
        [rows.sample(rng.integers(1, 4), random_state=k + 1000 * seed) for k, rows in visits], ignore_index=True
    )


def departures(seed=0, smooth=True):
    """`shape_invariant`, gamma = (1, 0.04, 0.25), with departures of variance 0.25 and range 2, and a nugget of
    0.01.
    """
    rng, rows = np.random.default_rng(seed), []
    for who in range(30):
        time = np.sort(rng.uniform(0, 10, 15))
        level, gain, lag = rng.normal(0, (1, 0.2, 0.5))
        gap = np.abs(time[:, None] - time) / 2
        kernel = (1 + 3**0.5 * gap) * np.exp(-(3**0.5) * gap) if smooth else np.exp(-gap)
        noise = rng.multivariate_normal(np.zeros(15), 0.25 * kernel + 0.01 * np.eye(15))
        rows.append(_frame(who, time, level + 3 * np.exp(gain - (time - 5 - lag) ** 2 / 4) + noise))
    return pd.concat(rows, ignore_index=True)


def _rhythm(rng, who, hour, peak, phase_sd):
    level, gain, lag = rng.normal(0, (1, 0.15, phase_sd), (who.max() + 1, 3))[who].T
    return 10 + level + 3 * np.exp(gain) * np.cos(2 * np.pi * (hour - peak - lag) / 24) + rng.normal(0, 0.5, len(who))


def two_groups(gap=11.5, seed=1):
    """`circadian`, period 24. Mesor 10, amplitude 3; group A peaks at 23:00, and B `gap` hours later."""
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(24), 16), np.tile(np.arange(0, 48, 3.0), 24)
    return _frame(who, hour, _rhythm(rng, who, hour, 23 + gap * (who % 2), 1), group=np.where(who % 2, "B", "A"))


def two_days(seed=0):
    """`circadian`, period 24.

    Each subject peaks one hour later on the free day; paired cosinor fits have an SE of 0.09.
    """
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(24), 16), np.tile(np.arange(0, 48, 3.0), 24)
    return _frame(who, hour, _rhythm(rng, who, hour, 6 + (hour >= 24), 2), day=np.where(hour < 24, "work", "free"))


def decay(seed=0, limit=0.5):
    """`NLME` with A exp(-k t), log-normal A and k about 10 and 0.2, and 15% noise.

    Low values are text, such as "<0.5".
    """
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(40), 7), np.tile([0.5, 1, 2, 4, 8, 12, 24], 40)
    height, rate = 10 * np.exp(rng.normal(0, 0.2, 40)), 0.2 * np.exp(rng.normal(0, 0.3, 40))
    value = height[who] * np.exp(-rate[who] * hour) * (1 + rng.normal(0, 0.15, len(who)))
    return _frame(who, hour, np.where(value < limit, f"<{limit}", value.round(3).astype(str)))


def activity(seed=0):
    """`circadian`, period 24.

    Hourly counts, over a third of them zero. The curve averages 78, and peaks at 200 at 14:00.

    No row is an outlier.
    """
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(16), 48), np.tile(np.arange(48.0), 16)
    gain, lag = rng.normal(0, (0.2, 0.7), (16, 2))[who].T
    rate = 200 * np.exp(gain) * np.maximum(np.cos(2 * np.pi * (hour - 14 - lag) / 24) + 0.4, 0) / 1.4
    return _frame(who, hour, rng.poisson(rate * rng.gamma(8, 1 / 8, len(who))).astype(float))


def absorbed(t, height, uptake, loss):
    """The mean function of `before_the_dose`."""
    return height * (np.exp(-loss * t) - np.exp(-uptake * t))


def before_the_dose(seed=0):
    """`NLME(absorbed)`, log-normal about (10, 1.5, 0.15), with 12% noise.

    The rows at time 0 are exactly 0, and say nothing.
    """
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(24), 9), np.tile([0, 0.5, 1, 2, 3, 5, 8, 12, 24], 24)
    effects = (10, 1.5, 0.15) * np.exp(rng.normal(0, (0.2, 0.3, 0.2), (24, 3)))
    return _frame(who, hour, absorbed(hour, *effects[who].T) * (1 + rng.normal(0, 0.12, len(who))))


def entered_twice(seed=0):
    """`children`, with a fifth of the rows repeated exactly, as a merge of two exports leaves them.

    sigma2 is still 0.25.
    """
    rows = children(30, seed)
    return pd.concat([rows, rows.sample(frac=0.2, random_state=seed)], ignore_index=True)


def marker(seed=0):
    """`shape_invariant` on the log scale, where sigma2 is 0.04.

    The median is exp(1 + 3 exp(-t / 3)), and all is positive.
    """
    rng, who = np.random.default_rng(seed), np.repeat(range(40), 8)
    time = np.tile([0.0, 1, 2, 3, 5, 7, 10, 14], 40) + rng.uniform(0, 0.5, len(who))
    level, gain = rng.normal(0, (1, 0.2), (40, 2))[who].T
    return _frame(who, time, np.exp(1 + level + 3 * np.exp(gain - time / 3) + rng.normal(0, 0.2, len(who))))


def quiet_and_noisy(seed=0):
    """`shape_invariant`.

    Each subject has its own noise SD, log-normal about 0.3 with a log SD of 0.7. No row is an outlier.

    A 95% prediction interval should cover 95% for the quietest third of the subjects, and for the noisiest.
    The column `sd` is the truth, for scoring.
    """
    rng, who = np.random.default_rng(seed), np.repeat(range(36), 24)
    time = rng.uniform(0, 10, len(who))
    level, gain, lag, scale = rng.normal(0, (1, 0.2, 0.4, 0.7), (36, 4))[who].T
    sd = 0.3 * np.exp(scale)
    return _frame(who, time, level + 3 * np.exp(gain - (time - 5 - lag) ** 2 / 4) + rng.normal(0, sd), sd=sd)


def days_in_people(seed=0, gap=0.0):
    """`circadian`, period 24. 16 people on 5 days each; a `subject` is one day of one `person`.

    The SDs of level, log amplitude and peak time are 1, 0.15 and 1.5 hours between people, and 0.4, 0.1 and 0.7 hours
    between one person's days. Group B peaks `gap` hours later. sigma2 is 0.25.
    """
    rng, day, hour = np.random.default_rng(seed), np.repeat(range(80), 12), np.tile(np.arange(0, 24, 2.0), 80)
    person = day // 5
    level, gain, lag = (rng.normal(0, (1, 0.15, 1.5), (16, 3))[person] + rng.normal(0, (0.4, 0.1, 0.7), (80, 3))[day]).T
    wave = np.cos(2 * np.pi * (hour - 8 - lag - gap * (person % 2)) / 24)
    response = 10 + level + 3 * np.exp(gain) * wave + rng.normal(0, 0.5, len(day))
    return _frame(day, hour, response, person=person, group=np.where(person % 2, "B", "A"))


def narrow_peak(seed=0):
    """`shape_invariant`. A peak of height 8 at time 2, on which few subjects have a row. No row is an outlier."""
    rng, who = np.random.default_rng(seed), np.repeat(range(40), 15)
    time = rng.uniform(0, 10, len(who))
    level, gain, lag = rng.normal(0, (1, 0.1, 0.03), (40, 3))[who].T
    shape = 3 * np.exp(-((time - lag - 5) ** 2) / 4) + 8 * np.exp(-(((time - lag - 2) / 0.15) ** 2))
    return _frame(who, time, level + np.exp(gain) * shape + rng.normal(0, 0.2, len(who)))


def twins(seed=0):
    """`sitar`. 25 pairs of those `children`, whose effects have an intraclass correlation of 0.8. No group differs."""
    rng, child = np.random.default_rng(seed), np.repeat(range(50), 11)
    family, sds = child // 2, np.array([5, 1, 0.1])
    effects = rng.normal(0, sds * 0.8**0.5, (25, 3))[family] + rng.normal(0, sds * 0.2**0.5, (50, 3))[child]
    size, timing, intensity = effects.T
    age = np.tile(np.arange(8, 19.0), 50) + rng.uniform(-0.3, 0.3, len(child))
    u = (age - 12 - timing) * np.exp(intensity)
    height = size + 140 + 2.5 * u + 20 * expit(u) + rng.normal(0, 0.5, len(child))
    return _frame(child, age, height, family=family, group=np.where(family % 2, "B", "A"))


def second_shape(hour):
    """What group B has in `other_shape`, for each unit of `size`: a wave that no level, amplitude or shift mimics."""
    return np.cos(4 * np.pi * (np.asarray(hour) - 8) / 24)


def other_shape(seed=0, size=0.6):
    """`circadian`, period 24. The groups' population curves differ by `size * second_shape(hour)` alone."""
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(30), 16), np.tile(np.arange(0, 24, 1.5), 30)
    level, gain, lag = rng.normal(0, (1, 0.15, 0.7), (30, 3))[who].T
    shape = 3 * np.cos(2 * np.pi * (hour - lag - 8) / 24) + size * (who % 2) * second_shape(hour - lag)
    response = 10 + level + np.exp(gain) * shape + rng.normal(0, 0.5, len(who))
    return _frame(who, hour, response, group=np.where(who % 2, "B", "A"))


def no_rhythm(seed=0, amplitude=0.0, correlation=0.0, phase_sd=1.0):
    """`circadian`, period 24. Levels and noise alone, unless there is an `amplitude`, with its peak at 8:00.

    The noise has a variance of 1, and this `correlation` at lag one.
    """
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(20), 12), np.tile(np.arange(0, 24, 2.0), 20)
    wave = amplitude * np.cos(2 * np.pi * (hour - 8 - rng.normal(0, phase_sd, 20)[who]) / 24)
    level = rng.normal(0, 1, 20)[who]
    root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(12), range(12))))
    return _frame(who, hour, 10 + level + wave + (rng.normal(0, 1, (20, 12)) @ root.T).ravel())


def free_running(seed=0, period=22.5, period_sd=0.2):
    """`circadian`. Four days of a rhythm of amplitude 3, whose period is not 24 and differs between subjects."""
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(16), 32), np.tile(np.arange(0, 96, 3.0), 16)
    level, gain, lag, own = rng.normal((0, 0, 0, period), (1, 0.15, 0.7, period_sd), (16, 4))[who].T
    wave = np.cos(2 * np.pi * (hour - 8 - lag) / own)
    return _frame(who, hour, 10 + level + 3 * np.exp(gain) * wave + rng.normal(0, 0.5, len(who)))


def _hump(rng, n, time, level=0.0, scale=1.0, noise=0.4):
    """10 + level + a hump of height 5 at time 5. The effects' SDs are 0.7 times `scale`, 0.08 and 0.2."""
    who, t = np.repeat(range(n), len(time)), np.tile(time, n)
    own, gain, lag = rng.normal(0, (0.7, 0.08, 0.2), (n, 3))[who].T
    own *= np.broadcast_to(scale, n)[who]
    mean = 10 + np.broadcast_to(level, n)[who] + own + 5 * np.exp(gain - (t - 5 - lag) ** 2 / 5)
    return _frame(who, t, mean + rng.normal(0, np.broadcast_to(noise, n)[who]))


def few_patients(seed=0, spread=3.0, noise=1.0):
    """`shape_invariant`. 24 controls and 6 patients with the same curves: a test should reject 5%.

    The patients' levels vary `spread` times as much, and their noise is `noise` times as large.
    """
    is_patient = np.arange(30) >= 24
    rows = _hump(
        np.random.default_rng(seed),
        30,
        np.linspace(0, 10, 8),
        0,
        np.where(is_patient, spread, 1),
        np.where(is_patient, 0.4 * noise, 0.4),
    )
    return rows.assign(group=np.where(is_patient[rows.subject], "patient", "control"))


def short_arm(seed=0):
    """`shape_invariant`, `curve_by`. Group B is seen only to time 5, so nothing is known of it after that."""
    rows = _hump(np.random.default_rng(seed), 24, np.linspace(0, 10, 11))
    rows["group"] = np.where(rows.subject % 2, "B", "A")
    return rows[(rows.group == "A") | (rows.time <= 5)].reset_index(drop=True)


def numbered_arms(seed=0):
    """`shape_invariant`. `arm` is 1, 2 or 3, and arm 2 is higher by 3. `x` is from 20 to 80, and changes nothing."""
    rng, arm = np.random.default_rng(seed), np.arange(30) % 3 + 1
    rows = _hump(rng, 30, np.linspace(0, 10, 8), 3.0 * (arm == 2))
    return rows.assign(arm=arm[rows.subject], x=rng.uniform(20, 80, 30)[rows.subject])


def tumours(seed=0):
    """`shape_invariant` on the log scale, where f is a straight line, so a shift in time is a change of level.

    Tumours of 100 grow by 0.14 a day in the controls and 0.08 on the drug: at day 16 their ratio is exp(-0.96). A mouse
    leaves after its first reading over 1000, which is dropout at random.
    """
    rng, who, day = np.random.default_rng(seed), np.repeat(range(20), 8), np.tile(np.arange(0, 29, 4.0), 20)
    rate = np.where(np.arange(20) < 10, 0.14, 0.08) * np.exp(rng.normal(0, 0.2, 20))
    size = 100 * np.exp(rng.normal(0, 0.2, 20)[who] + rate[who] * day + rng.normal(0, 0.12, len(who)))
    rows = _frame(who, day, size, group=np.where(who < 10, "control", "drug"))
    was_over = (rows.response > 1000).groupby(who).transform(lambda over: over.shift(fill_value=False).cummax())
    return rows[~was_over].reset_index(drop=True)


def two_periods(seed=0, periods=(21.0, 24.0), lag=0.0, start=0.0, days=7):
    """`circadian`, `estimate_period`. Each group has its own period. B peaks `lag` hours later from any `start`."""
    rng, who, hour = (
        np.random.default_rng(seed),
        np.repeat(range(16), 8 * days),
        np.tile(np.arange(0, 24 * days, 3.0), 16),
    )
    level, gain, own = rng.normal(0, (0.8, 0.1, 0.6), (16, 3))[who].T
    wave = np.cos(2 * np.pi * (hour - 8 - lag * (who % 2) - own) / np.take(periods, who % 2))
    return _frame(
        who,
        start + hour,
        10 + level + 3 * np.exp(gain) * wave + rng.normal(0, 0.4, len(who)),
        group=np.where(who % 2, "B", "A"),
    )


def flat_below_the_limit(seed=0):
    """`circadian`, period 24. Group A has a rhythm. B has none, and nine tenths of its rows are below the limit."""
    rng, who, hour = np.random.default_rng(seed), np.repeat(range(24), 12), np.tile(np.arange(0, 24, 2.0), 24)
    flat = 6 + rng.normal(0, 0.3, 24)[who] + rng.normal(0, 0.5, len(who))
    value = np.where(who % 2, flat, _rhythm(rng, who, hour, 8, 0.6))
    limit = np.quantile(flat, 0.9).round(2)
    return _frame(
        who, hour, np.where(value < limit, f"<{limit}", value.round(3).astype(str)), group=np.where(who % 2, "B", "A")
    )
