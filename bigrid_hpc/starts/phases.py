"""Which symmetry each phase of a file has, and which one the run takes. All is local."""

from typing import NamedTuple

import numpy as np

from ..images.crystallography import LAUE_GROUPS, Orientations

#: The Laue groups that the model has, by the values of grains.symmetry.
_MODELLED = {"cubic": "m-3m", "hexagonal": "6/mmm", "none": "-1"}
_CHOOSE = 'Set grains.symmetry to "cubic", "hexagonal" or "none"'


class Symmetries(NamedTuple):
    groups: np.ndarray  # for each row of the orientations, a place in LAUE_GROUPS
    of_run: str
    notes: list[str]


def symmetries_of(orientations: Orientations, chosen: str | None) -> Symmetries:
    """The Laue group of each row, the run's one symmetry, and notes on what was assumed.

    `chosen` is grains.symmetry. It overrides the file's groups only if all phases share one. Phases of different
    symmetries keep their own, or segmenting would break their grains apart.
    """
    phases, rows = np.unique(orientations.phases, return_inverse=True)
    stated = [orientations.laue_groups.get(phase) for phase in phases.tolist()]
    if chosen and len(set(stated)) == 1:
        stated = [None] * len(stated)
    by_phase = [LAUE_GROUPS.index(group or _MODELLED[chosen or "cubic"]) for group in stated]
    groups = np.array(by_phase, np.int8)[rows]
    if chosen or not len(groups):
        return Symmetries(groups, chosen or "cubic", [])
    counts = np.bincount(groups)
    commonest = LAUE_GROUPS[counts.argmax()]
    of_run = next((name for name, group in _MODELLED.items() if group == commonest), "none")
    notes = []
    if None in stated:
        notes.append(f"it states no known crystal symmetry, so cubic is assumed. {_CHOOSE} to say which it has.")
    if np.count_nonzero(counts) > 1:
        listed = " and ".join(LAUE_GROUPS[group] for group in np.flatnonzero(counts))
        notes.append(
            f"its phases have the Laue groups {listed}, but a run has one symmetry. All disorientations are taken "
            f'with "{of_run}", after the commonest. {_CHOOSE} to choose.'
        )
    elif commonest not in _MODELLED.values():
        notes.append(
            f"the model lacks its Laue group {commonest}, so disorientations are taken without symmetry, and many "
            f"are too large. {_CHOOSE} to choose."
        )
    return Symmetries(groups, of_run, notes)
