"""The drawing surface of block diagrams."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

# The paper marks in green what depends on the delay.
GREEN, WHITE, GREY, INK = "#bfe6b8", "#ffffff", "#e8e8e8", "#1a1a1a"

# One unit of the grid, in inches.
_UNIT = 0.125

Place = tuple[float, float]


class Sheet:
    """Shapes on a grid of fixed scale; the figure is cut to fit them."""

    def __init__(self) -> None:
        self._figure = plt.figure(figsize=(100 * _UNIT, 100 * _UNIT), layout="none", dpi=130)
        self._ax = self._figure.add_axes((0, 0, 1, 1), xlim=(0, 100), ylim=(0, 100))
        self._ax.set_axis_off()

    def text(self, at: Place, text: str, size: float = 10, **style: Any) -> None:
        style = {"ha": "center", "va": "center", "math_fontfamily": "cm"} | style
        self._ax.text(*at, text, fontsize=size, color=INK, usetex=False, zorder=4, **style)

    def _shape(self, patch: Any, fill: str) -> None:
        patch.set(facecolor=fill, edgecolor=INK, linewidth=1.0, zorder=3, clip_on=False)
        self._ax.add_patch(patch)

    def box(self, centre: Place, half: Place, fill: str) -> None:
        corner = (centre[0] - half[0], centre[1] - half[1])
        self._shape(Rectangle(corner, 2 * half[0], 2 * half[1]), fill)

    def disc(self, centre: Place, radius: float = 0.2, fill: str = INK) -> None:
        self._shape(Circle(centre, radius), fill)

    def wire(self, points: Sequence[Place], *, arrow: bool = True) -> None:
        path = np.array(points, float)
        if arrow:
            tip, along = path[-1].copy(), np.sign(path[-1] - path[-2])
            path[-1] = base = tip - 0.7 * along
            head = [tip - 0.1 * along, base + 0.2 * along[::-1], base - 0.2 * along[::-1]]
            self._shape(Polygon(head), INK)
        self._ax.plot(*path.T, color=INK, linewidth=1.0, clip_on=False, solid_joinstyle="miter")

    def key(self, at: Place, meaning: str) -> None:
        """Say what green means."""
        self.box((at[0] + 0.8, at[1]), (0.8, 0.5), GREEN)
        self.text((at[0] + 2.2, at[1]), meaning, 8, ha="left")

    def finished(self) -> Figure:
        ax = self._ax
        boxes = [artist.get_window_extent() for artist in (*ax.texts, *ax.patches, *ax.lines)]
        extent = boxes[0].union(boxes).transformed(ax.transData.inverted()).padded(1)
        ax.set(xlim=extent.intervalx, ylim=extent.intervaly)
        self._figure.set_size_inches(extent.width * _UNIT, extent.height * _UNIT)
        return self._figure
