"""The figure that a plot is drawn into."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase


class Picture(Figure):
    """A figure that a notebook shows, even where pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png", dpi=110)
        return png.getvalue()


def canvas(figure: FigureBase | None, width: float, height: float) -> FigureBase:
    """Return the user's figure or subfigure, or else a new one of so many inches.

    A plot makes its own axes, so a user's axes give up their place to it.
    """
    if isinstance(figure, Axes) and (place := figure.get_subplotspec()) and figure.figure:
        axes, figure = figure, figure.figure.add_subfigure(place)
        axes.remove()
    if figure is None:
        return Picture(figsize=(width, height), layout="constrained")
    root = figure.figure
    if isinstance(root, Figure) and not root.get_layout_engine() and not root.axes:
        root.set_layout_engine("constrained")
    return figure
