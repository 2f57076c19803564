"""The figures that the library makes."""

from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every open figure; so this one closes if shown."""

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        # The notebook's own formatters still make the picture.
        return {}


def new_figure(**options: Any) -> Figure:
    """`plt.figure(**options)`, by default in constrained layout, that a notebook shows once."""
    return plt.figure(FigureClass=_ShownOnce, **{"layout": "constrained", **options})


def axes_or_new(ax: Axes | None) -> Axes:
    """The user's axes, or the only axes of a new figure."""
    return ax or new_figure().add_subplot()


def uncover_lines(plot: Any, options: dict[str, Any]) -> None:
    """Move python-control's legends to where they cover least, unless the user placed them."""
    if options.get("legend_loc") is None and options.get("legend_map") is None:
        for legend in np.ravel(plot.legend):
            if legend is not None:
                legend.set_loc("best")


def fit_labels(plot: Any, options: dict[str, Any]) -> None:
    """Make room for what was added to python-control's plot, unless the user owns the figure."""
    if options.get("ax") is None:
        plot.figure.tight_layout()
