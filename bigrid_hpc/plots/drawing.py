"""Figures, drawn without a display."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import PIL.Image
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, NullFormatter

from ..output.files import writing
from .raster import Raster

#: The x or the y of a line.
Values = Sequence[float] | np.ndarray
_STYLES = ("-", "--", "-.", ":")
#: A line of at most this many points has a marker on each.
_MARKED_UP_TO = 12
_DPI = 110


@dataclasses.dataclass
class Curves:
    """One panel: (x, y) by label. `log` holds the logarithmic axes, as in "xy"."""

    x_label: str
    y_label: str
    lines: Mapping[str, tuple[Values, Values]]
    log: str = ""
    dots: bool = False


def panel_grid(count: int, width: float = 4.8, height: float = 3.6, per_row: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each of this size in inches. Four go two by two, rather than three and one."""
    columns = 2 if count == 4 and per_row == 3 else min(count, per_row)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def save(figure: Figure, path: Path) -> None:
    with writing(path):
        figure.savefig(path, dpi=_DPI)


def looks_drawn(path: Path) -> bool:
    """Whether `save` seems to have written this file. A picture that was edited no longer names Matplotlib."""
    try:
        with PIL.Image.open(path) as picture:
            return "Matplotlib" in picture.info.get("Software", "") and round(picture.info["dpi"][0]) == _DPI
    except (OSError, KeyError, PIL.Image.DecompressionBombError):
        return False


def draw_curves(path: Path, panels: Mapping[str, Curves]) -> None:
    figure, all_axes = panel_grid(len(panels))
    for axes, (title, curves) in zip(all_axes, panels.items(), strict=True):
        plot_curves(axes, title, curves)
    save(figure, path)


def plot_curves(axes: Axes, title: str, curves: Curves) -> None:
    for index, (label, (x, y)) in enumerate(curves.lines.items()):
        if curves.dots:
            linestyle = ""
            marker = "."
        else:
            linestyle = _STYLES[index % len(_STYLES)]
            marker = "o" if len(x) <= _MARKED_UP_TO else ""
        axes.plot(x, y, linestyle=linestyle, marker=marker, label=label)
    axes.set(title=title, xlabel=curves.x_label, ylabel=curves.y_label)
    axes.set(**{f"{axis}scale": "log" for axis in curves.log})
    if "x" in curves.log:
        space_log_labels(axes.xaxis)
    else:
        axes.locator_params(axis="x", nbins=6)
    axes.grid(alpha=0.3)
    if len(curves.lines) > 1:
        axes.legend(fontsize="small")


def space_log_labels(axis: Axis) -> None:
    """Spaces out the labels of a logarithmic axis. Matplotlib's own run into each other over about one decade."""
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(NullFormatter())
    if high < 100 * low:
        multiples = (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=multiples))
        axis.set_major_formatter("{x:g}")


def label_map(axes: Axes, title: str, raster: Raster) -> None:
    axes.set(title=title, xlabel=raster.axes[0], ylabel=raster.axes[1], facecolor="0.85")
    # Lengths in metres have so many zeros that, written out, they run into each other.
    axes.ticklabel_format(scilimits=(-2, 4))


def show_field(axes: Axes, title: str, raster: Raster, limits: tuple[float, float] | None = None) -> AxesImage:
    """Without `limits`, the colours are symmetric about zero."""
    label_map(axes, title, raster)
    reach = float(np.nanmax(np.abs(raster.values))) or 1.0
    low, high = limits or (-reach, reach)
    return axes.imshow(raster.values, origin="lower", extent=raster.extent, cmap="RdBu_r", vmin=low, vmax=high)


def draw_fields(path: Path, rasters: Mapping[str, Raster]) -> None:
    """A panel for each raster, with a colour scale of its own."""
    figure, all_axes = panel_grid(len(rasters), width=4.4)
    for axes, (title, raster) in zip(all_axes, rasters.items(), strict=True):
        figure.colorbar(show_field(axes, title, raster), ax=axes, shrink=0.85)
    save(figure, path)
