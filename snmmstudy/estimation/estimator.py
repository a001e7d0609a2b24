"""scikit-learn's protocol for the public estimators."""

from typing import Any, ClassVar

from sklearn.base import BaseEstimator

from snmmstudy.estimation.fitter import Fitter


class MixedEffectsEstimator(Fitter, BaseEstimator):
    __doc__ = Fitter.__doc__

    _kinds: ClassVar[dict[str, type[Fitter]]] = {}

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._kinds.setdefault(cls.__name__, cls)

    def _options(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    @classmethod
    def _opener(cls, name: str) -> type[Fitter]:
        return cls._kinds[name]
