"""Brings a stepper up to date with the `Function`s and `Constant`s that its caller has changed."""

import dataclasses
import math

from ..model.allen_cahn import AllenCahn
from .locating import largest_mobility, located
from .stepper import Stepper

#: Step control and the solvers are set up anew once one of the model's scales has changed by this factor.
_SCALE_SLACK = 2.0


def up_to_date(stepper: Stepper) -> Stepper:
    """Collective. The stepper itself, or its successor if the model has outgrown it."""
    problem = stepper.problem
    given = problem.given
    if not given:
        return stepper
    given.refresh()
    if stepper.given_version == given.version:
        return stepper
    old = stepper.model
    horizon = problem.stepping.horizon
    means = given.means
    has_new_potential = any(means[part] != old.typical[part] for part in means if old.potential.density.has(part))
    new = old
    if has_new_potential:
        span = stepper.record.min, stepper.record.max
        new = located(old.with_typical(means), problem.grid, span, horizon, given)
    elif not _is_near(old.mobility, mobility := largest_mobility(old, problem.grid, horizon, given)):
        new = old.with_mobility(mobility)
    if has_new_potential and problem.stepping.active_cells:  # resting cells are labelled by wells that are no more
        stepper.tracker.wake_all()
        stepping = dataclasses.replace(problem.stepping, active_cells=False)
        stepper = stepper.rebuilt(dataclasses.replace(problem, stepping=stepping), new)
    elif new is not old and _has_outgrown(old, new):
        stepper = stepper.rebuilt(problem, new)
    stepper.note_change()
    stepper.given_version = given.version
    return stepper


def _has_outgrown(old: AllenCahn, new: AllenCahn) -> bool:
    before = old.potential
    now = new.potential
    scales = (old.mobility, new.mobility), (before.lipschitz, now.lipschitz), (before.amplitude, now.amplitude)
    has_moved = abs(now.middle - before.middle) > before.amplitude / _SCALE_SLACK
    # These enter the equation itself: where F is defined, and the profile √(2F) of walls and of the multiplier.
    uses_shape = now.is_singular or before.is_singular or bool(new.contact_angle) or new.conserve == "interface"
    return has_moved or (uses_shape and now is not before) or not all(_is_near(*pair) for pair in scales)


def _is_near(old: float, new: float) -> bool:
    return math.isclose(old, new, rel_tol=1 - 1 / _SCALE_SLACK)
