"""A peer: Firedrake as its manual teaches it, with Newton, CG and geometric multigrid on the `midpoint` scheme.

usage: python stock_firedrake.py PROBLEM CELLS STEPS [STEPS_TO_TAKE]
Prints the problem's quantity and the seconds per step after the first.
"""

import sys
import time

from problems import PROBLEMS

problem = PROBLEMS[sys.argv[1]]
cells, steps, *limit = map(int, sys.argv[2:])
del sys.argv[1:]

import firedrake  # noqa: E402  (it takes the command line for PETSc)

unit_mesh = firedrake.UnitSquareMesh if problem.dimension == 2 else firedrake.UnitCubeMesh
mesh = firedrake.MeshHierarchy(unit_mesh(*[cells // 4] * problem.dimension), 2)[-1]
space = firedrake.FunctionSpace(mesh, "CG", 2)
new = firedrake.Function(space).interpolate(problem.initial(firedrake, list(firedrake.SpatialCoordinate(mesh))))
old, test = firedrake.Function(new), firedrake.TestFunction(space)

rate = (new - old) * steps / problem.end
reaction = (old**2 + new**2 - 2) * (old + new) / (4 * problem.epsilon**2)
diffusion = firedrake.inner(firedrake.grad(old + new) / 2, firedrake.grad(test))
solver = firedrake.NonlinearVariationalSolver(
    firedrake.NonlinearVariationalProblem(((rate + reaction) * test + diffusion) * firedrake.dx, new),
    solver_parameters={"ksp_type": "cg", "pc_type": "mg", "ksp_rtol": 1e-3, "snes_rtol": 1e-4},
)
clock = []
for _ in range(limit[0] if limit else steps):
    solver.solve()
    old.assign(new)
    clock.append(time.perf_counter())
density = (1 + new) / 2 if problem.quantity == "volume" else new**2
print(firedrake.assemble(density * firedrake.dx), (clock[-1] - clock[0]) / (len(clock) - 1))
