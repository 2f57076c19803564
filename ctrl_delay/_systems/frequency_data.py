"""Frequency responses that remember their system, so that plots can unwrap the phase."""

from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array
from .._base.errors import warn
from .._core import structure
from .._core.model import Model
from .callers import called_by, namesake

_PLOTS = {"bode": "bode_plot", "nichols": "nichols_plot", "svplot": "singular_values_plot"}


class DelayFrequencyData(ct.FrequencyResponseData):
    """The `FrequencyResponseData` of a delay system."""

    def __init__(self, source: Model, *args: Any, **kwargs: Any) -> None:
        self._source = source
        super().__init__(*args, **kwargs)

    @property
    def frdata(self) -> Array:
        if called_by(ct.bode_plot, ct.nichols_plot, depth=2) and self._may_alias():
            warn(
                "the delay turns the phase by more than 180 degrees between frequencies, so "
                "python-control draws it wrongly there. Use cd.bode_plot or cd.nichols_plot"
            )
        return self._frdata

    @frdata.setter
    def frdata(self, values: Array) -> None:
        self._frdata = values

    def _may_alias(self) -> bool:
        return bool(
            np.diff(self.omega).max(initial=0) * structure.longest_chain(self._source) > np.pi
        )

    def plot(self, plot_type: str | None = None, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        """Plot as python-control does, with the phase right on any grid."""
        kind = plot_type or self.plot_type
        if kind not in _PLOTS:
            raise ValueError(f"unknown plot type {kind!r}; choose from {list(_PLOTS)}")
        return namesake(_PLOTS[kind])(self, *args, **kwargs)
