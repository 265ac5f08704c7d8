/* Builds a distributed DMPlex from each rank's own cells; petsc4py wraps only the serial routine. */
#include <petscdmplex.h>
#include <petscsf.h>

/* Vertices have global numbers. A facet is its vertices followed by its tag.
   Tagged facets that are no cell's facet are counted in `strays`. */
PetscErrorCode build(DM *dm, PetscObject with_comm, long dimension, long cell_count, long corners,
                     const PetscInt *cells, long owned_vertices, const PetscReal *coordinates, long facet_count,
                     long facet_corners, const PetscInt *facets, PetscInt *strays)
{
  PetscInt *numbers, first, end;
  PetscSF vertex_owners;
  DMLabel label;

  PetscFunctionBeginUser;
  PetscCall(DMPlexCreateFromCellListParallelPetsc(PetscObjectComm(with_comm), dimension, cell_count, owned_vertices,
                                                  PETSC_DECIDE, corners, PETSC_TRUE, cells, dimension, coordinates,
                                                  &vertex_owners, &numbers, dm));
  PetscCall(DMPlexGetDepthStratum(*dm, 0, &first, &end));
  PetscCall(DMCreateLabel(*dm, "Face Sets"));
  PetscCall(DMGetLabel(*dm, "Face Sets", &label));
  for (long f = 0; f < facet_count; f++) {
    const PetscInt *facet = facets + f * (facet_corners + 1), *joins;
    PetscInt vertices[4], join_count = 0;
    PetscBool present = PETSC_TRUE;

    for (long v = 0; v < facet_corners; v++) {
      PetscCall(PetscFindInt(facet[v], end - first, numbers, &vertices[v]));
      if (vertices[v] < 0) present = PETSC_FALSE;
      vertices[v] += first;
    }
    if (present) {
      PetscInt found;

      PetscCall(DMPlexGetFullJoin(*dm, facet_corners, vertices, &join_count, &joins));
      found = join_count;
      if (found == 1) PetscCall(DMLabelSetValue(label, joins[0], facet[facet_corners]));
      PetscCall(DMPlexRestoreJoin(*dm, facet_corners, vertices, &join_count, &joins));
      if (found == 1) continue;
    }
    ++*strays;
  }
  PetscCall(PetscFree(numbers));
  PetscCall(PetscSFDestroy(&vertex_owners));
  PetscFunctionReturn(PETSC_SUCCESS);
}
