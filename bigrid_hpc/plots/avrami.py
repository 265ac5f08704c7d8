"""The recrystallised fraction over time, and Avrami's law X = 1 − exp(−(t/τ)ⁿ) fitted to it."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .drawing import panel_grid, save, space_log_labels

#: The fit leaves out the start and the end, where the logarithms magnify every error.
_FITTED = (0.05, 0.95)
#: A fit needs this many steps within that range, over which X must rise by this much.
_FEWEST_STEPS, _LEAST_RISE = 3, 0.05
#: The logarithmic panel shows this range of X.
_SHOWN = (0.01, 0.998)


class Kinetics(NamedTuple):
    times: np.ndarray
    fractions: np.ndarray  # of the whole, as in the history

    @classmethod
    def of_history(cls, history: Mapping[str, np.ndarray]) -> "Kinetics | None":
        """The kinetics in a run's history, or None if the run does not recrystallise."""
        fractions = history.get("recrystallised", np.full(len(history["time"]), np.nan))
        times = history["time"][np.isfinite(fractions)]
        fractions = fractions[np.isfinite(fractions)]
        return cls(times, fractions) if len(times) and fractions.max() > fractions[0] + _SHOWN[0] else None

    def within(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The times at which X is in this range, and X: the recrystallised share of what was deformed at the start."""
        shares = (self.fractions - self.fractions[0]) / (1 - self.fractions[0])
        is_within = (low <= shares) & (shares <= high)
        return self.times[is_within], shares[is_within]

    def fit(self) -> tuple[float, float] | None:
        """The exponent n and the time τ, or None if too little has recrystallised."""
        times, shares = self.within(*_FITTED)
        if len(times) < _FEWEST_STEPS or shares[-1] - shares[0] < _LEAST_RISE:
            return None
        # Evenly in time, or the many short steps after each seed would outweigh the rest.
        log_times = np.log(np.linspace(times[0], times[-1], 100))
        # ln(−ln(1 − X)) = n ln t − n ln τ is a straight line.
        log_extended = np.interp(log_times, np.log(times), np.log(-np.log1p(-shares)))
        exponent, intercept = np.polyfit(log_times, log_extended, 1)
        return (float(exponent), float(np.exp(-intercept / exponent))) if exponent > 0 else None


def draw_avrami(path: Path, runs: Mapping[str, Kinetics]) -> None:
    figure, (linear, logarithmic) = panel_grid(2, width=5.4, height=3.9)
    for index, (label, kinetics) in enumerate(runs.items()):
        colour = f"C{index}"
        prefix = f"{label}, " if len(runs) > 1 else ""
        fit = kinetics.fit()
        name = prefix + ("simulated" if fit else "too little for a fit")
        times, shares = kinetics.within(*_SHOWN)
        linear.plot(kinetics.times, kinetics.fractions, color=colour, label=name)
        logarithmic.plot(times, -np.log1p(-shares), color=colour, label=name)
        if fit:
            exponent, scale = fit
            first, last = kinetics.within(*_FITTED)[0][[0, -1]]
            fitted = np.linspace(first, last, 100)
            extended = (fitted / scale) ** exponent
            name = f"{prefix}fit: n = {exponent:.2f}, τ = {scale:.3g}"
            style = {"color": colour if len(runs) > 1 else "black", "linestyle": "--", "label": name}
            linear.plot(fitted, 1 - (1 - kinetics.fractions[0]) * np.exp(-extended), **style)
            logarithmic.plot(fitted, extended, **style)
    linear.set(title="Recrystallised fraction", xlabel="time", ylabel="fraction", ylim=(0, 1.02))
    linear.locator_params(axis="x", nbins=6)
    logarithmic.set(title=r"Avrami plot: $-\ln(1 - X) = (t/\tau)^n$", xlabel="time", ylabel="−ln(1 − X)")
    if any(len(line.get_xdata()) for line in logarithmic.lines):
        logarithmic.set(xscale="log", yscale="log")
        space_log_labels(logarithmic.xaxis)
    for axes in (linear, logarithmic):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    save(figure, path)
