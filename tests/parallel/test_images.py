"""Starting from images that are spread over the ranks, against SciPy on the whole image."""

import tracemalloc
import warnings

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import scipy.spatial
from mpi4py import MPI
from support import MESHES, on_root, start

from bigrid_hpc import BigridWarning, InputError
from bigrid_hpc.grids.lattice import Lattice
from bigrid_hpc.measuring.census import census
from bigrid_hpc.starts import bricks, depths, images
from bigrid_hpc.starts.bricks import Bricks
from bigrid_hpc.starts.gaps import fill_gaps
from bigrid_hpc.starts.labels import count_labels, read_labels
from bigrid_hpc.starts.pixels import GreyField, LabelledGrains
from bigrid_hpc.starts.regions import first_in_parts

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")]
CASE = {"time": {"end": 1e-3}}


@pytest.fixture(autouse=True)
def small_bricks(monkeypatch):
    """So that small images have many seams between bricks, and between windows."""
    monkeypatch.setattr(bricks, "_LONGEST_SIDE", {2: 11, 3: 7})
    monkeypatch.setattr(depths, "_GROUP_SIDE", {2: 1, 3: 1})


def label_map(rng, shape, count, wraps):
    """[x, y, z] with labels from 1: Voronoi cells, warped so that they are not convex."""
    shape = np.array(shape)
    pixels = np.indices(shape).reshape(len(shape), -1).T + 0.5
    pixels = np.clip(pixels + 2 * np.sin(4 * np.pi * np.roll(pixels / shape, 1, axis=1)), 0, shape - 1e-6)
    tree = scipy.spatial.KDTree(rng.random((count, len(shape))) * shape, boxsize=shape * np.where(wraps, 1, 3))
    return 1 + tree.query(pixels)[1].reshape(shape)


def saved(values, folder, comm):
    on_root(comm, lambda: np.save(folder / "image.npy", values.T[..., ::-1, :]))
    return folder / "image.npy"


def spread(values, comm):
    return Bricks.dealt_out(values if comm.rank == 0 else None, values.ndim, comm)


def gathered(shared):
    layout = shared.layout
    return shared.near(np.arange(layout.count), 0, False).window(0 * layout.shape, layout.shape)


def padded(values, margin, wraps):
    for axis, is_periodic in enumerate(wraps):
        widths = [(margin * (axis == other),) * 2 for other in range(values.ndim)]
        values = np.pad(values, widths, "wrap" if is_periodic else "edge")
    return values


def smoothed_distances(inside, sides, epsilon):
    depth, height = (scipy.ndimage.distance_transform_edt(side, sides) for side in (inside, ~inside))
    raw = np.where(inside, depth - sides.min() / 2, sides.min() / 2 - height)
    smooth = scipy.ndimage.gaussian_filter(raw, 1.2, radius=4)
    bias = raw - smooth
    for axis in range(raw.ndim):
        bias = scipy.ndimage.convolve1d(bias, np.array([1, 4, 6, 4, 1]) / 16, axis)
    slope = np.maximum(np.linalg.norm(np.gradient(smooth), axis=0), sides.min())
    exposed = np.array([scipy.ndimage.convolve1d(1 - inside, [1, 0, 1], axis) for axis in range(raw.ndim)])
    corners = inside * (exposed.sum(axis=0) ** 2 - (exposed**2).sum(axis=0)) / 2
    kept = raw * (1 + {2: 0.6, 3: 0.4}[raw.ndim] * max(0, 1 - (epsilon / (0.62 * sides.max())) ** 2) * corners)
    return smooth + np.interp(np.abs(bias) / slope, [0.1, 0.25], [0, 1]) * (kept - smooth)


def expected_values(labels, points, bounds, wraps, epsilon):
    """(grain, point)."""
    sides, margin = np.ptp(bounds, axis=0) / labels.shape, 16 if labels.ndim == 3 else 40
    whole, indices = padded(labels, margin, wraps), ((points - bounds[0]) / sides - 0.5 + margin).T
    found = np.array(
        [
            scipy.ndimage.map_coordinates(smoothed_distances(whole == label, sides, epsilon), indices, order=1)
            for label in np.unique(labels)
        ]
    )
    if epsilon < 0.8 * sides.max():
        found -= np.sort(found, axis=0)[-2:].clip(-sides.max(), sides.max()).mean(axis=0)
    return (1 + np.tanh(found / (np.sqrt(2) * epsilon))) / 2


@pytest.mark.parametrize(
    ("shape", "count", "epsilon", "mesh"),
    [
        ((150, 90), 14, 1.5, {"size": [150, 90], "origin": [-20, 7]}),
        ((150, 90), 14, 1.0, {"size": [150, 120], "periodic": ["x", "y"]}),
        ((100, 60), 6, 0.4, {"size": [100, 60], "periodic": ["y"]}),
        (
            (90, 60),
            6,
            1.5,
            {"size": [90, 60], "periodic": ["x"], "cells": [24, 16], "degree": 4, "element": "quadrilateral"},
        ),
        ((50, 30, 24), 4, 1.0, {"size": [50, 30, 24]}),
        ((50, 30, 24), 4, 1.0, {"size": [50, 30, 24], "periodic": ["x", "z"]}),
        ((120, 60), 5, 0.03, {"file": str(MESHES / "plate.msh")}),
    ],
    ids=["2d", "stretched", "coarse pixels", "elements", "3d", "3d periodic", "file"],
)
def test_grains_follow_the_whole_images_distances(shape, count, epsilon, mesh, folder, comm):
    wraps = [axis in mesh.get("periodic", ()) for axis in "xyz"[: len(shape)]]
    labels = 3 * label_map(np.random.default_rng(count), shape, count, wraps)
    state = start(CASE, model__epsilon=epsilon, mesh=mesh, grains__image=str(saved(labels, folder, comm))).state
    band, numbers = state.band, np.unique(labels)
    is_free = np.ones(band.owned, dtype=bool)
    is_free[band.rim] = False
    points, fields = band.points(), band.owned_keys >> band.grid.size.bit_length()
    expected = expected_values(labels, points, band.grid.bounds, wraps, epsilon)[fields - 1, np.arange(len(points))]
    assert np.abs(state.u[: band.owned] - expected)[is_free].max(initial=0) < 2e-4
    if "size" in mesh:
        grains = census(state)
        assert list(grains["grain"]) == list(numbers)
        shares = np.bincount(labels.ravel())[numbers] / labels.size
        assert grains["volume"] / np.prod(mesh["size"]) == pytest.approx(shares, rel=0.05, abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_values_do_not_depend_on_who_asks_or_with_what_else(seed, folder, comm):
    rng = np.random.default_rng(seed)
    shape = [(130, 70), (60, 25, 31)][seed % 2]
    wraps, epsilon = (rng.random(len(shape)) < 0.5).tolist(), rng.uniform(0.3, 1.2)
    path, points = saved(label_map(rng, shape, 20, wraps), folder, comm), rng.random((300, len(shape))) * shape
    points = points[np.argsort(points[:, 0])]

    def table(comm, batches):
        structure = LabelledGrains(path, Lattice([4] * len(shape), shape, [0] * len(shape), wraps, comm), epsilon)
        values = np.zeros((len(points), 21))
        for some in np.array_split(np.array_split(np.arange(len(points)), comm.size)[comm.rank], batches):
            structure.prepare([points[some, None]])
            places, fields = structure.candidates(points[some], 0.0)
            values[some[places], fields] = structure.values(points[some[places], None], fields)[:, 0]
        return comm.allreduce(values)

    alone = on_root(comm, lambda: table(MPI.COMM_SELF, 1))
    assert alone.max(axis=1).min() > 0
    assert np.array_equal(table(comm, 10), alone)


@pytest.mark.parametrize("seed", range(6))
def test_gaps_take_the_nearest_label(seed, comm):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 60, 2) if seed % 2 else rng.integers(5, 25, 3)
    labels = (rng.integers(1, 4, shape) * (rng.random(shape) < [0.003, 0.3][seed // 4])).astype(np.uint8)
    labels.flat[:3], sides = [1, 2, 3], rng.uniform(1, 2, len(shape))
    shared = spread(labels, comm)
    distances = np.array([scipy.ndimage.distance_transform_edt(labels != label, sides) for label in (1, 2, 3)])
    assert fill_gaps(shared, sides) == pytest.approx(distances.min(axis=0).max())
    taken = np.take_along_axis(distances, gathered(shared)[None].astype(int) - 1, axis=0)[0]
    assert np.allclose(taken, distances.min(axis=0))


@pytest.mark.parametrize("dimension", [2, 3])
def test_separate_regions_are_found_across_bricks(dimension, comm):
    answers = set()
    for seed in range(15):
        rng = np.random.default_rng(seed)
        noise = scipy.ndimage.gaussian_filter(rng.normal(size=rng.integers(8, 24, dimension)), 2 + seed % 4)
        labels = 1 + np.digitize(noise, np.quantile(noise, [0.2, 0.8])).astype(np.uint8)
        sizes = [
            np.bincount(scipy.ndimage.label(labels == label, np.ones([3] * dimension))[0].ravel())[1:]
            for label in (1, 2, 3)
        ]
        expected = next((k for k, some in enumerate(sizes, 1) if np.sum(some > 0.1 * some.max()) > 1), None)
        assert first_in_parts(spread(labels, comm), np.zeros(dimension, dtype=bool)) == expected
        answers.add(expected)
    assert len(answers) > 2


@pytest.mark.parametrize("kind", ["u1", ">i4", "f2", "f8"])
def test_labels_of_any_type_are_read_on_one_rank(kind, folder, comm, monkeypatch):
    labels = 5 * (label_map(np.random.default_rng(0), (40, 30), 9, False) - 1)
    path = saved(labels.astype(kind), folder, comm)
    if comm.rank:
        monkeypatch.setattr(images, "read_image", None)
    numbers, fields, _ = read_labels(path, comm)
    assert count_labels(path, comm) == len(numbers) == len(np.unique(labels)) - 1
    assert np.array_equal(np.append(0, numbers)[gathered(fields)], labels)


def test_a_fault_in_one_brick_is_told_on_all_ranks(folder, comm):
    labels = label_map(np.random.default_rng(0), (60, 40), 5, False).astype(float)
    grid = Lattice([4, 4], [60, 40], [0, 0], [False, False], comm)
    labels[-12:, -12:] = np.nan
    with warnings.catch_warnings(action="error"), pytest.raises(BigridWarning, match="as large as a grain"):
        LabelledGrains(saved(labels, folder, comm), grid, 1.0)
    labels[-1, -1] = 0.5
    with pytest.raises(InputError, match="continuous field"):
        LabelledGrains(saved(labels, folder, comm), grid, 1.0)
    with pytest.raises(InputError, match="fewer than two grains"):
        count_labels(saved(np.ones((3, 3)), folder, comm), comm)


@pytest.mark.parametrize("shape", [(47, 30), (20, 9, 16)])
def test_grey_values_are_interpolated_across_bricks(shape, folder, comm):
    rng, wraps = np.random.default_rng(0), [True, False, True][: len(shape)]
    greys, grid = rng.random(shape), Lattice([4] * len(shape), shape, [0] * len(shape), wraps, comm)
    points = np.vstack([rng.random((500, len(shape))) * shape, grid.bounds])[: 502 * (comm.rank != 1)]
    expected = scipy.ndimage.map_coordinates(padded(greys, 1, wraps), points.T + 0.5, order=1)
    assert GreyField(saved(greys, folder, comm), grid, (2, 5), True)(points) == pytest.approx(2 + 3 * expected)


@pytest.mark.parametrize("mode", ["RGB", "P"])
def test_a_colours_grey_is_the_mean_of_its_channels(mode, folder, comm):
    on_root(comm, lambda: PIL.Image.new("RGB", (30, 30), (255, 51, 0)).convert(mode).save(folder / "a.png"))
    field = GreyField(folder / "a.png", Lattice([4, 4], [1, 1], [0, 0], [False, False], comm), (0, 1), False)
    assert field(np.array([[0.1, 0.9], [0.9, 0.2]])) == pytest.approx(0.4)


def test_a_rank_keeps_its_share_and_a_margin(folder, comm, monkeypatch):
    monkeypatch.setattr(bricks, "_LONGEST_SIDE", {2: 64})
    x, y = np.indices((3072, 512))
    path = saved((1 + x // 32 * 16 + y // 32).astype(np.int32), folder, comm)
    grid = Lattice([192, 32], x.shape, [0, 0], [True, True], comm)
    boxes, share = grid.boxes, 2 * x.size / comm.size  # two bytes for each pixel
    LabelledGrains(path, grid, 1.0)  # loads the kernels
    tracemalloc.start()
    structure = LabelledGrains(path, grid, 1.0)
    structure.prepare([boxes])
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert share < kept < 1.4 * share
    assert peak < 7 * share
