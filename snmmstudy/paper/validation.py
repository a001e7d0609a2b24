"""How well the auction fits predict what they have not seen, beside simple rules."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from snmmstudy.config.settings import Settings
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.snmm import SNMM

FOLDS = 5
Fit = Callable[[str, pd.DataFrame], SNMM]


def compare(settings: Settings, bids: pd.DataFrame, fit: Fit) -> dict[str, Any]:
    """The errors on held-out bids and on closing prices, and how many of the fits behind them did not converge."""
    rng, converged = np.random.default_rng([settings.seed, 2]), []
    shares = np.append(np.arange(0, 1 - 1e-9, settings.auction.held_out), 1)[1:][:10]
    with tqdm(
        total=(FOLDS + len(shares)) * len(settings.methods), desc="validation", unit=" fits", mininterval=5, leave=False
    ) as bar:

        def counted(method: str, frame: pd.DataFrame) -> SNMM:
            fitted = fit(method, frame)
            converged.append(fitted.converged_)
            bar.update()
            return fitted

        order = pd.Series(rng.random(len(bids)), bids.index)
        turns = np.where(order < order.groupby(bids["auction"]).transform("max"), np.searchsorted(shares, order), -1)
        folds = [_held_out(settings, bids, turns == turn, counted) for turn in range(len(shares))]
        tables = {"held_out": _scored(folds[0]), "closing": _closing(settings, bids, counted, rng)}
    return tables | {"n_fits": len(converged), "n_converged": int(sum(converged)), "in_turn": _scored(pd.concat(folds))}


def _held_out(settings: Settings, bids: pd.DataFrame, hidden: Array, fit: Fit) -> pd.DataFrame:
    """Some bids, which spare one of each auction's, with each predictor's square root of the price."""
    seen, unseen = bids[~hidden], bids[hidden]
    predictions = {method: fit(method, seen).predict(unseen) for method in settings.methods}
    own = dict(list(seen.groupby("auction")))
    rule = [
        np.interp(day, own[label]["day"], own[label]["root_price"])
        for label, day in zip(unseen["auction"], unseen["day"], strict=True)
    ]
    return unseen[["auction", "root_price"]].assign(**predictions, **{"interpolation within the auction": rule})


def _scored(rows: pd.DataFrame) -> list[dict[str, Any]]:
    predictions = {name: rows[name].to_numpy() for name in rows.columns[2:]}
    return _errors(predictions, rows["root_price"].to_numpy(), rows["auction"].to_numpy())


def _closing(settings: Settings, bids: pd.DataFrame, fit: Fit, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Each auction's last price in dollars, from its bids before the last day and a fit to other auctions."""
    closing = bids.groupby("auction")["price"].last()
    early = bids[bids["day"] <= settings.auction.days - 1]
    latest = early.groupby("auction")["price"].last().reindex(closing.index)
    folds = rng.permutation(len(closing)) % FOLDS
    rise, mean = "last price + mean remaining rise", "mean closing price"
    predictions = {name: np.empty(len(closing)) for name in (*settings.methods, mean, rise)}
    for fold in np.unique(folds):
        test = folds == fold
        wanted = pd.DataFrame({"auction": closing.index[test], "day": float(settings.auction.days)})
        given = early[early["auction"].isin(wanted["auction"])]
        for method in settings.methods:
            fitted = fit(method, bids[bids["auction"].isin(closing.index[~test])])
            predictions[method][test] = fitted.predict(wanted, given=given) ** 2
        predictions[mean][test] = closing[~test].mean()
        predictions[rise][test] = (latest[test] + (closing - latest)[~test].mean()).fillna(closing[~test].mean())
    return _errors(predictions, closing.to_numpy(), closing.index.to_numpy())


def _errors(predictions: dict[str, Array], actual: Array, auctions: Array) -> list[dict[str, Any]]:
    """Each predictor's errors, and its excess squared error over the last one's, with a standard error by auction."""
    squares = {name: (values - actual) ** 2 for name, values in predictions.items()}
    rows = []
    for name, values in predictions.items():
        excess = squares[name] - list(squares.values())[-1]
        clusters = pd.Series(excess - excess.mean()).groupby(auctions).sum()
        rows.append(
            {
                "predictor": name,
                "n": len(actual),
                "rmse": np.sqrt(squares[name].mean()),
                "mae": np.abs(values - actual).mean(),
            }
            | {
                "bias": (values - actual).mean(),
                "excess_mse": excess.mean(),
                "excess_mse_se": np.sqrt((clusters**2).sum()) / len(actual),
            }
        )
    return rows
