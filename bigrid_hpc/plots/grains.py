"""The statistics of grain growth, from grains.csv."""

from collections.abc import Mapping

import numpy as np

from .drawing import Curves

Table = Mapping[str, np.ndarray]
#: The edges of the size distribution's bins, in mean diameters.
_BINS = np.linspace(0, 3, 16)
#: A class is the grains with one number of neighbours. One with fewer rates than this is too noisy to show.
_FEWEST_IN_A_CLASS = 3


def by_time(table: Table) -> list[Table]:
    return [
        {name: values[table["time"] == time] for name, values in table.items()} for time in np.unique(table["time"])
    ]


def mean_sizes(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the mean area or volume at each."""
    times, places = np.unique(table["time"], return_inverse=True)
    return times, np.bincount(places, table["volume"]) / np.bincount(places)


def growth_rates(table: Table, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of neighbours, and the rates of area, of grains between successive times from the `first` on.

    A grain counts only while its number of neighbours stays the same. In 3D, the rate is that of volume^(2/3).
    """
    neighbours = [np.empty(0)]
    rates = [np.empty(0)]
    power = 2 / 3 if "z" in table else 1
    frames = by_time(table)[first:]
    for before, after in zip(frames, frames[1:], strict=False):
        _, old, new = np.intersect1d(before["grain"], after["grain"], return_indices=True)
        same = before["neighbours"][old] == after["neighbours"][new]
        neighbours.append(after["neighbours"][new][same])
        change = after["volume"][new][same] ** power - before["volume"][old][same] ** power
        rates.append(change / (after["time"][0] - before["time"][0]))
    return np.concatenate(neighbours), np.concatenate(rates)


def class_means(neighbours: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of neighbours that occur often enough, and the mean rate for each."""
    counts = np.bincount(neighbours.astype(int))
    classes = np.flatnonzero(counts >= min(_FEWEST_IN_A_CLASS, counts.max(initial=1)))
    return classes, np.bincount(neighbours.astype(int), rates)[classes] / counts[classes]


def grain_panels(tables: Mapping[str, Table]) -> dict[str, Curves]:
    is_solid = any("z" in table for table in tables.values())
    measure = "volume" if is_solid else "area"
    distributions = {}
    for label, table in tables.items():
        frames = by_time(table)
        prefix = f"{label}, " if len(tables) > 1 else ""
        for frame in (frames[0], frames[-1]):
            sizes = frame["volume"] ** (1 / 3 if "z" in table else 1 / 2)
            name = f"{prefix}t = {frame['time'][0]:.4g}"
            distributions[name] = (
                (_BINS[1:] + _BINS[:-1]) / 2,
                np.histogram(sizes / sizes.mean(), _BINS, density=True)[0],
            )
    rates = {label: class_means(*growth_rates(table)) for label, table in tables.items()}
    return {
        "Mean size": Curves("time", f"mean {measure}", {label: mean_sizes(table) for label, table in tables.items()}),
        "Size distribution": Curves("diameter over its mean", "density", distributions),
        "Growth against neighbours": Curves(
            "neighbours", "mean rate of volume^(2/3)" if is_solid else "mean rate of area", rates
        ),
    }
