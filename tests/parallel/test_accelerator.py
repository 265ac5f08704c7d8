"""The accelerator as a SNES type for other people's problems."""

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc

import bigrid_hpc
from bigrid_hpc.runtime.options import inserted

pytestmark = pytest.mark.mpi
TYPE = {"snes_type": "python", "snes_python_type": "bigrid_hpc.AcceleratedSNES"}
METHODS = ["anderson", "picard", "lemarechal", "delta"]
ROUGH = {"ksp_type": "preonly", "pc_type": "jacobi"}
Reason = PETSc.SNES.ConvergedReason


class System:
    """matrix v + f(v) = b in plain petsc4py. It is small, so each rank has all of it."""

    def __init__(self, comm, matrix, f=np.zeros_like, slope=np.zeros_like, has_jacobian=True, **options):
        self.comm = comm
        self.left = lambda v: matrix @ v + f(v)
        self.x = PETSc.Vec().createMPI(len(matrix), comm=comm)
        self.mine = mine = slice(*self.x.getOwnershipRange())
        self.jacobians = 0

        def function(_, v, result):
            with np.errstate(all="ignore"):
                result.array[:] = self.left(self.whole(v))[mine]

        def jacobian(_, v, operator, stored):
            self.jacobians += 1
            entries = (matrix + np.diag(slope(self.whole(v))))[mine]
            stored.setValues(range(mine.start, mine.stop), range(len(matrix)), entries)
            stored.assemble()
            operator.assemble()

        self.snes = PETSc.SNES().create(comm)
        self.snes.setOptionsPrefix("mine_")
        self.snes.setFunction(function, self.x.duplicate())
        if has_jacobian:
            self.snes.setJacobian(jacobian, PETSc.Mat().createAIJ((self.x.sizes,) * 2, nnz=len(matrix), comm=comm))
        self.options = TYPE | {"ksp_type": "preonly", "pc_type": "redundant"} | options
        with inserted(self.options, "mine_"):
            self.snes.setFromOptions()

    def whole(self, vector):
        return np.concatenate(self.comm.allgather(vector.array_r.copy()))

    def solve(self, b, start=None):
        if start is not None:
            self.x.set(start)
        right = self.x.duplicate()
        right.array[:] = b[self.mine]
        with inserted(self.options, "mine_"):
            self.snes.solve(right, self.x)
        return self.whole(self.x)


def cubic(comm, scale=1.0, **options):
    """Advection, diffusion and a cubic reaction along a line, with its solution."""
    matrix = scale * (3 * np.eye(12) - 1.6 * np.eye(12, k=-1) - 0.4 * np.eye(12, k=1))
    system = System(comm, matrix, lambda v: scale * v**3, lambda v: scale * 3 * v**2, **options)
    return system, 0.5 * np.sin(np.arange(12.0))


@pytest.mark.dealt_out
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("linear", [{}, ROUGH, {"ksp_type": "gmres", "ksp_max_it": 2, "pc_type": "none"}], ids=str)
def test_an_unsymmetric_system_with_a_right_hand_side(method, linear, comm):
    system, exact = cubic(comm, snes_accelerator_type=method, snes_max_it=200, snes_rtol=1e-10, **linear)
    for solution in (exact, exact, -exact):  # the second solve has nothing to do but rounding
        assert system.solve(system.left(solution)) == pytest.approx(solution, abs=1e-7)
        assert system.snes.getConvergedReason() > 0
    assert system.snes.getPythonContext().method == method


@pytest.mark.parametrize("options", [{"has_jacobian": False, "snes_mf": ""}, {"snes_mf_operator": ""}], ids=str)
@pytest.mark.parametrize("method", ["anderson", "lemarechal"])
def test_without_a_matrix(method, options, comm):
    system, exact = cubic(comm, snes_accelerator_type=method, ksp_type="gmres", pc_type="none", **options)
    assert system.solve(system.left(exact)) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-12, -1.0, 1e12])
def test_the_scale_and_sign_of_k_do_not_matter(scale, comm):
    system, exact = cubic(comm, scale, pc_type="none", snes_max_it=100)
    assert system.solve(system.left(exact), start=1) == pytest.approx(exact, abs=1e-6)
    assert system.snes.getConvergedReason() == Reason.CONVERGED_FNORM_RELATIVE


@pytest.mark.parametrize(
    ("f", "slope", "start"),
    [(np.arctan, lambda v: 1 / (1 + v**2), 20), (np.log, lambda v: 1 / v, 50), (np.exp, np.exp, -8)],
    ids=["flat", "undefined", "steep"],
)
def test_where_a_whole_newton_step_fails(f, slope, start, comm):
    system = System(comm, np.zeros((3, 3)), f, slope)
    exact = np.array([0.5, 1.0, 1.5])
    assert system.solve(f(exact), start) == pytest.approx(exact, abs=1e-6)


@pytest.mark.dealt_out
@pytest.mark.parametrize("method", METHODS)
def test_success_is_never_false(method, comm):
    """Random systems, of which many have no root, or a K that is useless, skew or far too large."""
    generator = np.random.default_rng(0)
    successes = 0
    for case in range(12):
        matrix = generator.normal(size=(4, 4))
        matrix = [matrix, matrix - matrix.T, 0 * matrix, 6 * np.eye(4) + matrix][case % 4]
        linear = [{}, {"pc_type": "none"}, {}][case % 3]
        wrong = 1e12 * (case % 3 == 2)
        system = System(comm, matrix, np.square, lambda v, w=wrong: 2 * v + w, snes_accelerator_type=method, **linear)
        b = generator.normal(size=4)
        found = system.solve(b, start=1)
        if system.snes.getConvergedReason() > 0:
            successes += 1
            assert np.linalg.norm(system.left(found) - b) < 1e-6
    assert 0 < successes < 12


def test_failures_have_their_reasons(comm):
    def reason(system, b, start=0):
        system.solve(b, start)
        return system.snes.getConvergedReason()

    nothing = np.zeros((3, 3))
    assert reason(cubic(comm, snes_max_it=2, **ROUGH)[0], np.ones(12)) == Reason.DIVERGED_MAX_IT
    assert reason(cubic(comm, snes_max_funcs=4, **ROUGH)[0], np.ones(12)) == Reason.DIVERGED_FUNCTION_COUNT
    assert reason(System(comm, nothing, np.log), np.ones(3), -1) == Reason.DIVERGED_FUNCTION_NANORINF
    assert reason(System(comm, nothing), np.ones(3)) == Reason.DIVERGED_LINEAR_SOLVE
    assert reason(System(comm, nothing, np.cosh, np.ones_like), np.zeros(3)) == Reason.DIVERGED_LINE_SEARCH


def test_tolerances_monitors_and_tests_see_the_true_residual(comm, capfd):
    system, exact = cubic(comm, snes_rtol=1e-3, snes_view="", snes_accelerator_depth=3, **ROUGH)
    b = system.left(exact)
    seen = []
    updates = []
    system.snes.setMonitor(lambda snes, _, norm: seen.append((norm, system.whole(snes.getSolution()))))
    system.snes.setUpdate(lambda _, count: updates.append(count))
    system.solve(b)
    norms = [norm for norm, _ in seen]
    assert norms == pytest.approx([np.linalg.norm(system.left(v) - b) for _, v in seen])
    assert norms[-1] <= 1e-3 * norms[0] < norms[-2]
    assert updates == list(range(system.snes.getIterationNumber()))
    assert "accelerator: anderson, depth 3" in comm.bcast(capfd.readouterr().out)
    system.snes.setConvergenceTest(lambda _, count, norms: Reason.CONVERGED_ITS if count == 2 else 0)
    system.solve(b, start=0)
    assert (system.snes.getConvergedReason(), system.snes.getIterationNumber()) == (Reason.CONVERGED_ITS, 2)

    for tolerance, expected in (("atol", Reason.CONVERGED_FNORM_ABS), ("stol", Reason.CONVERGED_SNORM_RELATIVE)):
        system, _ = cubic(comm, snes_rtol=0, **{f"snes_{tolerance}": 1e-3})
        assert 1e-12 < np.abs(system.solve(b) - exact).max() < 1e-3
        assert system.snes.getConvergedReason() == expected
        assert system.jacobians == 1


def test_what_it_cannot_do_is_refused(comm):
    with pytest.raises(bigrid_hpc.InputError, match="Did you mean 'anderson'"):
        bigrid_hpc.AcceleratedSNES("andersen")
    system, exact = cubic(comm)
    system.snes.setVariableBounds(system.x.copy(), system.x.copy())
    with pytest.raises(PETSc.Error) as refusal:
        system.solve(exact)
    assert "neither bounds" in str(refusal.value.__cause__)


def test_navier_stokes_in_firedrake_solved_repeatedly():
    """A saddle point problem in a mixed space, whose exact solution lies in that space."""
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state = fd.Function(space)
    (u, p), (v, q) = fd.split(state), fd.TestFunctions(space)
    speed = fd.Constant(1)
    exact = speed * fd.as_vector([y**2, x**2])
    force = fd.grad(exact) * exact - fd.div(fd.grad(exact)) / 20 + fd.grad(x - y)
    momentum = fd.inner(fd.grad(u), fd.grad(v)) / 20 + fd.inner(fd.grad(u) * u - force, v) - p * fd.div(v)
    form = (momentum + (fd.div(u) + p - (x - y)) * q) * fd.dx
    problem = fd.NonlinearVariationalProblem(form, state, fd.DirichletBC(space.sub(0), exact, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=TYPE | {"snes_rtol": 1e-10})
    for value in (1, 1, 1, 2):
        speed.assign(value)
        solver.solve()
        assert fd.errornorm(exact, state.sub(0)) < 1e-8
    assert isinstance(solver.snes.getPythonContext(), bigrid_hpc.AcceleratedSNES)


def test_a_multigrid_cycle_leaves_the_dirichlet_values_alone():
    mesh = fd.UnitSquareMesh(10, 10)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(space), fd.TestFunction(space)
    exact = x * x + y
    form = (fd.inner(fd.grad(u), fd.grad(v)) + (u**3 - exact**3 + 2) * v) * fd.dx
    parameters = TYPE | {"ksp_type": "preonly", "pc_type": "gamg", "snes_rtol": 1e-10}
    fd.solve(form == 0, u, fd.DirichletBC(space, exact, "on_boundary"), solver_parameters=parameters)
    assert fd.errornorm(exact, u) < 1e-8
