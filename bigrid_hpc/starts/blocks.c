// Distances from points to segments in 2D, and to triangles in 3D. DIM is the dimension.
#include <math.h>

static double dot(const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < DIM; i++) sum += a[i] * b[i];
  return sum;
}

static void subtract(const double *a, const double *b, double *difference) {
  for (int i = 0; i < DIM; i++) difference[i] = a[i] - b[i];
}

static double squared_to_segment(const double *point, const double *start, const double *end) {
  double edge[DIM], offset[DIM];
  subtract(end, start, edge);
  subtract(point, start, offset);
  double along = dot(offset, edge) / dot(edge, edge);
  along = along < 0 ? 0 : along > 1 ? 1 : along;
  for (int i = 0; i < DIM; i++) offset[i] -= along * edge[i];
  return dot(offset, offset);
}

static double squared_to_triangle(const double *point, const double *a, const double *b, const double *c) {
  double first[DIM], second[DIM], offset[DIM];
  subtract(b, a, first);
  subtract(c, a, second);
  subtract(point, a, offset);
  // The foot of the perpendicular is a + s first + t second.
  double ff = dot(first, first), fs = dot(first, second), ss = dot(second, second);
  double of = dot(offset, first), os = dot(offset, second), determinant = ff * ss - fs * fs;
  double s = (ss * of - fs * os) / determinant, t = (ff * os - fs * of) / determinant;
  if (s >= 0 && t >= 0 && s + t <= 1) {
    for (int i = 0; i < DIM; i++) offset[i] -= s * first[i] + t * second[i];
    return dot(offset, offset);
  }
  return fmin(squared_to_segment(point, a, b), fmin(squared_to_segment(point, b, c), squared_to_segment(point, c, a)));
}

// For each pair of a piece and a facet, lowers the distances of the piece's nodes to those from that facet.
void lower_distances(long count, const long *pieces, const long *facets, long node_count, const double *points,
                     const double (*vertices)[DIM + 1][DIM], double *distances) {
  for (long pair = 0; pair < count; pair++) {
    const double(*corners)[DIM] = vertices[facets[pair]];
    for (long node = pieces[pair] * node_count; node < (pieces[pair] + 1) * node_count; node++) {
      const double *point = points + node * DIM;
      double squared = DIM == 2 ? squared_to_segment(point, corners[0], corners[1])
                                : squared_to_triangle(point, corners[0], corners[1], corners[2]);
      if (squared < distances[node] * distances[node]) distances[node] = sqrt(squared);
    }
  }
}
