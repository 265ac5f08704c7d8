import tracemalloc

import firedrake
import numpy as np
import pytest
import scipy.sparse
from firedrake.supermeshing import assemble_mixed_mass_matrix
from mpi4py import MPI
from support import MESHES, SMOOTH, case_with, on_root, solve, start, volume

from bigrid_hpc import InputError, Supermesh
from bigrid_hpc.grids.files import file_level
from bigrid_hpc.grids.meshed import MeshGrid
from bigrid_hpc.grids.pairs import plan_grids
from bigrid_hpc.grids.rings import ring_level
from bigrid_hpc.operators.cell_loop import CellLoop
from bigrid_hpc.operators.element_band import ElementBand
from bigrid_hpc.simulation import memory
from bigrid_hpc.transfer import clipping, interpolation, node_matrix, sparse_rows
from bigrid_hpc.transfer.link import GridLink
from bigrid_hpc.transfer.projection import Nested, NonNested, transfer_between

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*creating DQ element")]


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


def mesh_of(kind, counts, comm=MPI.COMM_WORLD, warp=0.15):
    """The unit square or cube. Only simplices and boxes are affine."""
    dimension = len(counts)
    cubes = {"quadrilateral" if dimension == 2 else "hexahedral": kind != "simplices"}
    mesh = (firedrake.UnitSquareMesh if dimension == 2 else firedrake.UnitCubeMesh)(*counts, comm=comm, **cubes)
    x = mesh.coordinates.dat.data_with_halos
    if kind in ("simplices", "bent"):
        x += warp * x * (1 - x) * np.sin(5 * x[:, ::-1] + 1)
    elif kind == "trapezoids":  # the walls across x lean, and stay flat
        x[:, 0] += warp * x[:, 0] * (1 - x[:, 0]) * (x[:, 1:].sum(axis=1) - 0.3)
    return mesh


def rough_field(space, seed):
    function = firedrake.Function(space)
    function.dat.data_wo[:] = np.random.default_rng(seed).normal(size=function.dat.data_ro.shape)
    return function


@pytest.mark.parametrize(
    ("coarse", "fine", "slack"),
    [
        (("simplices", (1, 1), "DG", 0), ("boxes", (5, 4), "DG", 0), 1e-12),
        (("boxes", (3, 2), "CG", 3), ("simplices", (5, 4), "DG", 2), 1e-12),
        (("bent", (3, 4), "DG", 2), ("bent", (7, 5), "CG", 2), 1e-8),
        (("trapezoids", (2, 1), "CG", 1), ("boxes", (3, 2), "DG", 1), 1e-8),
        (("boxes", (2, 1, 2), "CG", 2), ("boxes", (3, 2, 3), "DG", 1), 1e-12),
        (("simplices", (1, 2, 2), "DG", 1), ("trapezoids", (3, 2, 2), "CG", 1), 1e-8),
        (("trapezoids", (2, 2, 1), "DG", 0), ("simplices", (3, 2, 2), "DG", 0), 1e-8),
    ],
    ids=lambda side: "-".join(map(str, side)) if isinstance(side, tuple) else "",
)
@pytest.mark.dealt_out
def test_any_cells_and_families_keep_moments_and_polynomials(coarse, fine, slack):
    """An L² projection keeps the integral against every function of its space, which Firedrake measures."""
    spaces = [firedrake.FunctionSpace(mesh_of(kind, counts), *element) for kind, counts, *element in (coarse, fine)]
    supermesh = Supermesh(*spaces)
    assert supermesh.overlap == pytest.approx(1, abs=slack)

    def polynomial(x, y, z=0):
        return (1 + x - 2 * y + z / 2) ** min(coarse[3], fine[3]) + firedrake.Constant(1)

    def moment(function):
        weight = polynomial(*firedrake.SpatialCoordinate(function.function_space().mesh()))
        return firedrake.assemble(function * weight * firedrake.dx(degree=8))

    for project, (source, target) in ((supermesh.prolong, spaces), (supermesh.restrict, spaces[::-1])):
        rough = rough_field(source, 0)
        assert moment(project(rough)) == pytest.approx(moment(rough), abs=slack)
        expected = field(target, polynomial).dat.data_ro
        assert project(field(source, polynomial)).dat.data_ro == pytest.approx(expected, abs=100 * slack)


def test_cell_means_between_boxes_are_the_overlaps_of_intervals():
    shapes = np.array([(3, 2), (5, 7)])
    coarse, fine = (firedrake.FunctionSpace(mesh_of("boxes", shape), "DG", 0) for shape in shapes.tolist())
    places = [
        tuple((field(space, lambda *x, axis=axis: x[axis]).dat.data_ro * shape[axis]).astype(int) for axis in (0, 1))
        for space, shape in zip((coarse, fine), shapes, strict=True)
    ]
    values = np.random.default_rng(0).normal(size=shapes[0])
    given = firedrake.Function(coarse)
    given.dat.data_wo[:] = values[places[0]]
    # On m n equal parts of an interval, repeat each coarse value, and take the mean over each fine cell.
    means = np.kron(values, np.ones(shapes[1])).reshape(5, 3, 7, 2).mean(axis=(1, 3))
    assert Supermesh(coarse, fine).prolong(given).dat.data_ro == pytest.approx(means[places[1]], abs=1e-12)


@pytest.mark.dealt_out
@pytest.mark.parametrize(("coarse", "fine"), [(("DG", 1), ("DG", 2)), (("CG", 2), ("DG", 0)), (("DG", 0), ("CG", 1))])
def test_discontinuous_projection_is_firedrakes_serial_one(coarse, fine, comm):
    def projected(comm, project):
        source, target = (
            firedrake.FunctionSpace(mesh_of("simplices", counts, comm), *element)
            for counts, element in (((3, 4), coarse), ((7, 5), fine))
        )
        result = project(field(source, lambda x, y: firedrake.sin(9 * x + 7 * y * y)), target)
        return np.sort(np.concatenate(comm.allgather(result.dat.data_ro)))

    def firedrakes(given, target):
        return firedrake.project(given, target, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

    expected = on_root(comm, lambda: projected(MPI.COMM_SELF, firedrakes))
    found = projected(comm, lambda given, target: Supermesh(given.function_space(), target).prolong(given))
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.dealt_out
@pytest.mark.parametrize("shape", [{"dim": 3}, {"shape": (2, 3)}, {"symmetry": True}], ids=str)
def test_each_component_is_projected_alone(shape):
    meshes = mesh_of("boxes", (3, 2)), mesh_of("simplices", (5, 4))
    elements = ("CG", 3), ("DG", 2)
    build = firedrake.VectorFunctionSpace if "dim" in shape else firedrake.TensorFunctionSpace
    spaces = [build(mesh, *element, **shape) for mesh, element in zip(meshes, elements, strict=True)]
    scalars = [firedrake.FunctionSpace(mesh, *element) for mesh, element in zip(meshes, elements, strict=True)]
    factors = 1.0 + np.arange(spaces[0].block_size)
    supermesh = Supermesh(*spaces)
    for project, source, target in ((supermesh.prolong, 0, 1), (supermesh.restrict, 1, 0)):
        given, expected = (
            np.outer(field(scalars[side], lambda x, y: x * x - x * y).dat.data_ro, factors) - factors**2
            for side in (source, target)
        )
        function, out = firedrake.Function(spaces[source]), firedrake.Function(spaces[target])
        function.dat.data_wo.reshape(given.shape)[:] = given
        assert project(function, out) is out
        assert out.dat.data_ro.reshape(expected.shape) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("degree", [0, 2])
def test_discontinuous_quadrilaterals_at_a_curved_wall(degree):
    def sector(counts):
        mesh = mesh_of("boxes", counts)
        radius, angle = (mesh.coordinates.dat.data_with_halos + [1, 0]).T
        mesh.coordinates.dat.data_with_halos[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
        return firedrake.FunctionSpace(mesh, "DG", degree)

    def polynomial(x, y):
        return (x - y / 2) ** degree + firedrake.Constant(1)

    coarse, fine = sector((3, 5)), sector((8, 13))
    supermesh = Supermesh(coarse, fine)
    assert supermesh.overlap < 13 * 1.5 * np.sin(1 / 13) - 1e-3
    given, expected = field(coarse, polynomial), field(fine, polynomial)
    assert supermesh.prolong(given).dat.data_ro == pytest.approx(expected.dat.data_ro, abs=1e-7)
    assert supermesh.restrict(expected).dat.data_ro == pytest.approx(given.dat.data_ro, abs=0.02)


def test_spaces_that_it_cannot_take_are_refused_with_the_cause():
    space = firedrake.FunctionSpace
    mesh = mesh_of("simplices", (3, 3))
    plain = space(mesh, "CG", 1)
    quadratic = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 2))
    curved = firedrake.Mesh(quadratic.interpolate(firedrake.SpatialCoordinate(mesh)))

    def with_centre_at(*position):
        boxes = mesh_of("boxes", (2,) * len(position))
        x = boxes.coordinates.dat.data_with_halos
        x[(x == 0.5).all(axis=1)] = position
        return space(boxes, "CG", 1)

    cubes = with_centre_at(0.52, 0.53, 0.54)
    for coarse, fine, message in [
        (plain, mesh, "`fine` is a MeshGeometry"),
        (plain * plain, plain, "coarse space is mixed"),
        (firedrake.RestrictedFunctionSpace(plain, [1]), plain, "coarse space is restricted"),
        (plain, space(mesh, "RT", 1), "cannot take the fine space"),
        (plain, space(mesh, "CR", 1), "cannot take the fine space"),
        (plain, space(mesh, "CG", 2, variant="integral"), "must be the point values"),
        (plain, space(mesh, "CG", 1, variant="iso"), "must be the point values"),
        (plain, firedrake.VectorFunctionSpace(mesh, "CG", 1), r"scalars, and the fine one's are of shape \(2,\)"),
        (plain, space(firedrake.ExtrudedMesh(mesh, 2), "CG", 1), "not be extruded"),
        (plain, space(curved, "CG", 1), "straight edges"),
        (plain, cubes, "fine mesh is 3D"),
        (plain, with_centre_at(0.2, 0.2), "convex cells, and 1 are not"),
        (plain, with_centre_at(0.2501, 0.2501), "far from parallelograms"),
        (cubes, cubes, "flat faces, and 8 have a bent one"),
    ]:
        with pytest.raises(InputError, match=message):
            Supermesh(coarse, fine)


def test_the_size_of_the_batches_changes_nothing(comm, monkeypatch):
    grids = [MeshGrid(warped_space(counts, 2, 0.2)) for counts in ((3, 4), (7, 5))]
    coarse = ElementBand.whole(grids[0])
    fine = ElementBand.whole(grids[1])
    rough = np.random.default_rng(0).normal(size=coarse.owned)

    def prolonged():
        rows = GridLink(*grids, nested=False).prolongation.rows_at(fine.nodes)
        return node_matrix.BandMatrix(rows, fine, coarse).times(rough)

    at_once = prolonged()
    for module in (sparse_rows, node_matrix):
        monkeypatch.setattr(module, "ENTRIES_AT_ONCE", 50)
    for module in (clipping, interpolation):
        monkeypatch.setattr(module, "_BATCH", 7)
    assert prolonged() == pytest.approx(at_once, abs=1e-13)


def test_a_link_holds_little_beside_its_matrix_whose_size_is_foreseen(comm, monkeypatch):
    grids = plan_grids(case_with("sphere", mesh__cells=8, mesh__degree=3, coarse__cells=5), comm)
    coarse, fine = grids.coarse.grid(3), grids.fine.grid(3)
    monkeypatch.setattr(sparse_rows, "ENTRIES_AT_ONCE", 20_000)
    for module in (clipping, interpolation):
        monkeypatch.setattr(module, "_BATCH", 200)
    tracemalloc.start()
    try:
        link = GridLink(coarse, fine, nested=False)
        peak = comm.allreduce(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    entries = comm.allreduce(link.prolongation.rows_at(np.arange(fine.size)[comm.rank :: comm.size]).nnz)
    assert entries == pytest.approx(memory._prolongation_entries(grids), rel=0.2)
    assert peak < (1.7 if comm.size == 1 else 3) * 12 * entries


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
