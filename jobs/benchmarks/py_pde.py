"""A peer: py-pde's finite differences, with explicit Euler steps at 0.9 of their stability limit.

usage: python py_pde.py PROBLEM CELLS
"""

import math
import sys

import numpy as np
import pde
from problems import PROBLEMS

problem, cells = PROBLEMS[sys.argv[1]], int(sys.argv[2])
grid = pde.CartesianGrid([(0, 1)] * problem.dimension, cells)
field = pde.ScalarField(grid, problem.initial(np, list(np.moveaxis(grid.cell_coords, -1, 0))))
fastest_decay = 4 * problem.dimension * cells**2 + 2 / problem.epsilon**2
steps = math.ceil(problem.end * fastest_decay / (0.9 * 2))
equation = pde.AllenCahnPDE(interface_width=problem.epsilon**2, mobility=problem.epsilon**-2)
u = equation.solve(field, problem.end, dt=problem.end / steps, solver="euler", adaptive=False, tracker=None).data
print(np.mean((1 + u) / 2 if problem.quantity == "volume" else u**2))
