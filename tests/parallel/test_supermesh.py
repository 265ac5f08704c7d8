import firedrake
import numpy as np
import pytest
import scipy.sparse
from firedrake.supermeshing import assemble_mixed_mass_matrix
from mpi4py import MPI
from support import MESHES, SMOOTH, on_root, solve, start, volume

from bigrid_hpc import InputError, Supermesh
from bigrid_hpc.grids.files import file_level
from bigrid_hpc.grids.meshed import MeshGrid
from bigrid_hpc.grids.rings import ring_level
from bigrid_hpc.operators.cell_loop import CellLoop
from bigrid_hpc.transfer.projection import Nested, NonNested, transfer_between

pytestmark = pytest.mark.mpi


def warped_space(counts, degree, warp=0.0, comm=MPI.COMM_WORLD):
    """On the unit square or cube, with the inner vertices moved."""
    mesh = (firedrake.UnitSquareMesh if len(counts) == 2 else firedrake.UnitCubeMesh)(*counts, comm=comm)
    x = mesh.coordinates.dat.data_with_halos
    x += warp * x * (1 - x) * np.sin(5 * x[:, ::-1] + 1)
    return firedrake.FunctionSpace(mesh, "CG", degree)


def by_position(matrix, rows, columns):
    """The whole matrix, with unknowns sorted by where they lie."""
    starts, indices, values = matrix.getValuesCSR()
    local = scipy.sparse.csr_array((values, indices, starts), (len(starts) - 1, columns.dim())).toarray()
    comm = rows.mesh().comm
    orders = [
        np.lexsort(np.concatenate(comm.allgather(MeshGrid(space).native.points())).round(9).T)
        for space in (rows, columns)
    ]
    return np.concatenate(comm.allgather(local))[np.ix_(*orders)]


def field(space, formula):
    return firedrake.Function(space).interpolate(formula(*firedrake.SpatialCoordinate(space.mesh())))


def integral(function):
    return firedrake.assemble(function * firedrake.dx)


@pytest.mark.parametrize(
    ("coarse", "fine"),
    [(((3, 4), 2), ((7, 5), 2)), (((1, 1), 3), ((5, 6), 1)), (((2, 1, 2), 1), ((3, 3, 2), 2))],
    ids=["2d", "ranks without coarse cells", "3d"],
)
def test_matrix_is_firedrakes_serial_one(coarse, fine, comm):
    def firedrakes():
        alone = warped_space(*coarse, 0.3, MPI.COMM_SELF), warped_space(*fine, -0.2, MPI.COMM_SELF)
        return by_position(assemble_mixed_mass_matrix(*alone), *alone[::-1])

    spaces = warped_space(*coarse, 0.3), warped_space(*fine, -0.2)
    expected = on_root(comm, firedrakes)
    assert np.abs(by_position(Supermesh(*spaces).matrix, *spaces[::-1]) - expected).max() < 1e-12 * expected.max()


@pytest.mark.parametrize("counts", [((1, 1), (6, 5)), ((1, 1, 1), (3, 2, 3))])
def test_prolongation_is_the_serial_one(counts):
    def prolonged(comm):
        coarse, fine = (warped_space(count, 2, 0.2, comm) for count in counts)
        result = Supermesh(coarse, fine).prolong(field(coarse, lambda x, y, *_: firedrake.sin(4 * x + y * y)))
        return np.sort(np.concatenate(comm.allgather(result.dat.data_ro)))

    assert prolonged(MPI.COMM_WORLD) == pytest.approx(prolonged(MPI.COMM_SELF), abs=1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_random_pairs_keep_integrals_and_shared_polynomials(seed):
    rng = np.random.default_rng(seed)
    dimension = 3 if seed % 4 == 3 else 2
    degrees = rng.integers(1, 3, 2).tolist()
    coarse, fine = (
        warped_space(rng.integers(1, 14 if dimension == 2 else 4, dimension).tolist(), degree, rng.uniform(-0.4, 0.4))
        for degree in degrees
    )
    supermesh, weights = Supermesh(coarse, fine), rng.normal(size=dimension)
    for project, source, target in ((supermesh.prolong, coarse, fine), (supermesh.restrict, fine, coarse)):
        rough, polynomial = firedrake.Function(source), firedrake.Function(source)
        rough.dat.data_wo[:] = np.random.default_rng(seed).normal(size=source.dof_dset.size)
        assert integral(project(rough)) == pytest.approx(integral(rough), abs=1e-12)
        polynomial.dat.data_wo[:] = (1 + MeshGrid(source).native.points() @ weights) ** min(degrees)
        expected = (1 + MeshGrid(target).native.points() @ weights) ** min(degrees)
        assert project(polynomial).dat.data_ro == pytest.approx(expected, abs=1e-10)


def test_periodic_meshes_from_firedrake():
    coarse, fine = (firedrake.FunctionSpace(firedrake.PeriodicUnitSquareMesh(*n), "CG", 2) for n in ((9, 7), (13, 17)))

    def wave(x, y):
        return 1 + firedrake.sin(2 * np.pi * (x + y) + 1)

    prolonged = Supermesh(coarse, fine).prolong(source := field(coarse, wave))
    assert integral(prolonged) == pytest.approx(integral(source), abs=1e-12)
    assert prolonged.dat.data_ro == pytest.approx(field(fine, wave).dat.data_ro, abs=0.03)


@pytest.mark.parametrize("shape", ["annulus", "disk", "plate"])
def test_no_layer_at_a_curved_wall(shape, comm):
    if shape == "plate":
        levels = [file_level(MESHES / name, 0, [], comm) for name in ("plate-coarse.msh", "plate.msh")]
    else:
        levels = [ring_level(float(shape == "annulus"), 2, (0, 0), 4 * np.pi / points, comm) for points in (50, 100)]
    coarse, fine = (level.grid(2).function_space for level in levels)
    supermesh = Supermesh(coarse, fine)
    assert supermesh.overlap < levels[1].grid(2).volume - 1e-4
    for formula, slack in ((lambda x, y: 3 + 0 * x, 1e-13), (lambda x, y: x * x - y + 2 * x * y, 0.03)):
        assert supermesh.prolong(field(coarse, formula)).dat.data_ro == pytest.approx(
            field(fine, formula).dat.data_ro, abs=1e-9
        )
        assert supermesh.restrict(field(fine, formula)).dat.data_ro == pytest.approx(
            field(coarse, formula).dat.data_ro, abs=slack
        )


@pytest.mark.parametrize(("size", "overlap"), [((2, 1), "50.0%"), ((1.1, 1), "90.9%")])
def test_different_domains_are_refused(size, overlap, comm):
    meshes = [firedrake.RectangleMesh(8, 8, *extent) for extent in ((1, 1), size)]
    with pytest.raises(InputError, match=f"overlap is {overlap} of the fine mesh"):
        Supermesh(*(firedrake.FunctionSpace(mesh, "CG", 2) for mesh in meshes))


@pytest.mark.parametrize(("counts", "kind"), [((3, 2), Nested), ((4, 3), NonNested)])
def test_nesting_is_recognised(counts, kind):
    loops = (CellLoop(MeshGrid(warped_space(cells, 2)).native, 4) for cells in (counts, (12, 8)))
    assert type(transfer_between(*loops)) is kind


def test_the_papers_scheme_through_a_supermesh_meets_its_reference():
    _, records = solve(SMOOTH, time__scheme="bigrid-linearized", coarse__cells=[4, 4])
    assert records[20].energy == pytest.approx(15.28651261, rel=5e-6)


def test_quadrilaterals_must_be_nested():
    with pytest.raises(InputError, match="need triangles or tetrahedra"):
        start(SMOOTH, mesh__element="quadrilateral", coarse__cells=[5, 5])


@pytest.mark.parametrize("changes", [{}, {"coarse__cells": [5, 6, 4]}, {"mesh__element": "hexahedron"}], ids=str)
@pytest.mark.dealt_out
def test_sphere_shrinks_as_the_radial_solution(changes):
    stepper, _ = solve("sphere", mesh__size=[0.8] * 3, mesh__cells=20, **changes)
    assert 8 * volume(stepper) == pytest.approx(0.38798, rel=0.01)
