"""The checks of a case that span its sections."""

from typing import TYPE_CHECKING

from ..errors import InputError
from ..model.sections import DOUBLE_WELL
from .mesh_section import ELEMENTS, LATTICE
from .rules import EXPLICIT, SECOND_ORDER, Features, check_features
from .sections import Initial

if TYPE_CHECKING:
    from .schema import Case

#: Of two lengths in one case. Beyond it, the shorter keeps too few digits.
_WIDEST_RATIO = 1e10


def check_keys(case: "Case") -> None:
    """Before the discretisation is complete."""
    _check_features(case)
    if case.output.format == "vti" and not case.mesh.is_grid:
        raise InputError('output.format = "vti" writes images, which need a rectangle or box. Use "vtu".')
    _check_start(case)
    _check_counts(case)
    if case.mesh.shape:
        _check_lengths(case)


def check_discretisation(case: "Case") -> None:
    _check_quadrature(case)
    _check_coarse(case)


def _check_start(case: "Case") -> None:
    initial = case.initial
    if initial.given("u", "checkpoint", "image") or initial.noise or case.model.exact or case.grains.is_given:
        return
    message = 'the initial field is missing. Add u = "..." under [initial].'
    if case.mesh.file:
        message += " If the mesh's blocks are grains, add blocks = true under [grains]."
    raise InputError(message)


def _check_counts(case: "Case") -> None:
    if case.time.step and case.time.end / case.time.step > 1e10:
        raise InputError("time.step would take over 1e10 steps to reach time.end. Raise it, or remove it.")
    if case.time.max_step and case.time.end / case.time.max_step > 1e10:
        raise InputError("time.max_step would take over 1e10 steps to reach time.end. Raise it.")
    if case.output.fields_every and case.time.end / case.output.fields_every > 1e6:
        raise InputError("output.fields_every would write over a million files. Raise it.")


def _check_lengths(case: "Case") -> None:
    corner, sides = case.mesh.bounding_box
    for key, length in (("model.epsilon", case.model.epsilon), ("mesh.origin", max(map(abs, corner)))):
        if length > _WIDEST_RATIO * min(sides):
            raise InputError(
                f"the domain is only {min(sides):g} across, which is lost in rounding beside {key}, {length:g}. "
                "Give both in the same unit."
            )


def _check_features(case: "Case") -> None:
    model = case.model
    output = case.output
    scalar_only = {
        "[initial]": case.initial != Initial(),
        "[boundary]": case.boundary,
        "model.potential": model.potential != DOUBLE_WELL,
        **{f"model.{key}": True for key in model.given("source", "exact", "wells")},
        **{f"output.{key}": getattr(output, key) for key in ("integrals", "probes", "particles")},
        "solver.active_cells = false": not case.solver.active_cells,
        **{f"[{name}]": True for name in case.models},
    }
    case.grains.blocks_file(case.mesh.file)  # refuses blocks = true without a mesh file
    if case.nucleation.sites == "boundaries" and not case.grains.is_given:
        raise InputError('nucleation.sites = "boundaries" needs [grains]. Remove it.')
    features = Features(
        scheme=case.time.scheme,
        grains=case.grains.is_given,
        conserve=bool(model.conserve),
        contact_angle=bool(case.contact_angle),
        nucleation=case.nucleation.is_given,
        scalar_only=scalar_only,
    )
    check_features(features)
    if both := {name.lower() for name in case.boundary} & {name.lower() for name in case.contact_angle}:
        raise InputError(f"'{min(both)}' is under both [boundary] and [contact_angle]. Keep one.")


def against_lattice(case: "Case") -> str | None:
    """The first key that a lattice cannot serve."""
    given = {
        "[boundary]": case.boundary,
        "[contact_angle]": case.contact_angle,
        "solver.quadrature_degree": case.solver.quadrature_degree,
        f"time.scheme = {case.time.scheme}": case.time.scheme not in SECOND_ORDER,
    }
    return next((key for key, value in given.items() if value), None)


def _check_quadrature(case: "Case") -> None:
    mesh = case.mesh
    if mesh.is_lattice and against_lattice(case):
        raise InputError(
            f"{against_lattice(case)} does not work on a lattice, which has a diagonal mass and no nodes on its "
            f'walls. Use mesh.element = "{ELEMENTS[mesh.dimension][1]}", or name no discretisation.'
        )
    if mesh.quadrature == "gauss":
        if case.time.scheme == EXPLICIT:
            raise InputError(
                f"time.scheme = {EXPLICIT} needs a diagonal mass matrix: a rectangle or box with a lattice, or "
                'with mesh.quadrature = "lobatto". On other meshes, use auto.'
            )
        return
    if mesh.element not in ("quadrilateral", "hexahedron", LATTICE):
        raise InputError(
            'mesh.quadrature = "lobatto" needs a rectangle or box with element = "quadrilateral" or "hexahedron".'
        )
    if case.time.scheme not in SECOND_ORDER or case.solver.quadrature_degree:
        key = "solver.quadrature_degree" if case.solver.quadrature_degree else f"time.scheme = {case.time.scheme}"
        raise InputError(f'{key} needs the consistent mass matrix. Remove mesh.quadrature = "lobatto".')


def _check_coarse(case: "Case") -> None:
    mesh = case.mesh
    coarse = case.coarse
    if coarse.cells and not (mesh.is_grid and len(coarse.cells) == mesh.dimension):
        raise InputError("coarse.cells needs a rectangle or box, and one count per direction.")
    if coarse.refine and mesh.periodic:
        raise InputError("a periodic file cannot be refined here. Refine it in Gmsh, and remove coarse.refine.")
    if mesh.file and coarse.spacing:
        raise InputError("coarse.spacing needs a built-in shape. With a mesh file, give coarse.file or ratio.")
    if mesh.file and coarse.ratio and coarse.ratio not in [2**level for level in range((mesh.refine or 0) + 1)]:
        raise InputError(
            f"coarse.ratio = {coarse.ratio} must be a power of 2 up to 2^mesh.refine. "
            "Raise mesh.refine, or give coarse.file."
        )
    if (coarse.degree or 1) > mesh.degree and not coarse.given("cells", "spacing", "file"):
        raise InputError("coarse.degree exceeds mesh.degree, so the grids are not nested. Lower it.")
