"""Grains in domains that are thinner than they are."""

import numpy as np
import pytest
from support import case_with, solve

from bigrid_hpc import InputError
from bigrid_hpc.measuring.census import census
from bigrid_hpc.runs.run import planned

pytestmark = pytest.mark.mpi
STRIP = {"model": {"epsilon": 1}, "mesh": {"size": [60, 0.8]}, "grains": {"count": 3}, "time": {"end": 1}}


@pytest.mark.parametrize("thin", [[0.8], [0.8, 0.5]], ids=["2d", "3d"])
def test_a_strips_grains_are_segments(thin):
    points = [[x, *np.divide(thin, 2)] for x in (10, 26, 54)]
    stepper, _ = solve(STRIP, mesh__size=[60, *thin], grains__points=points)
    assert census(stepper.state)["volume"] / np.prod(thin) == pytest.approx([18, 22, 20], abs=0.05)
    assert stepper.record.energy / np.prod(thin) == pytest.approx(2 * np.sqrt(2) / 3, rel=5e-3)


def test_a_wide_foil_is_planned_with_the_memory_of_its_plane(comm):
    grids = planned(case_with(STRIP, mesh__size=[2500, 2500, 0.05], grains__count=10_000), comm)
    assert grids.fine.dimension == 3


@pytest.mark.parametrize(
    ("size", "count", "diameter"), [([60, 0.8], 12, 5), ([50, 50, 0.1], 200, 3.99), ([900, 900], 10**8, 0.102)]
)
def test_too_many_grains_are_refused_with_their_true_width(size, count, diameter, comm):
    with pytest.raises(InputError, match=f"mean diameter {diameter} are too small"):
        planned(case_with(STRIP, mesh__size=size, grains__count=count), comm)
