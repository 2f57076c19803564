"""Where the examples put their figures: `figures/` in the working directory."""

from pathlib import Path

import matplotlib.pyplot as plt


def save(figure, name):
    """Write a figure to its file, and close it."""
    path = Path("figures") / name
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"saved {path}")
