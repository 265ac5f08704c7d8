/* Exact integrals of a fine basis function times a coarse one over the overlap of two simplices.
   All geometry is done in the fine cell's reference coordinates.

   Macros: DIM, POINTS, BARYCENTRIC and WEIGHTS (a rule whose weights sum to 1), CENTRE, and for each of
   FINE_ and COARSE_: COUNT, DEGREE, EXPONENTS and COEFFICIENTS (basis = monomials . coefficients). */
#include <string.h>
#include <libsupermesh-c.h>

#define CORNERS (DIM + 1)
#define TOUCHING 1e-14
typedef double Simplex[CORNERS][DIM];

static const double barycentric[POINTS][CORNERS] = BARYCENTRIC, weights[POINTS] = WEIGHTS;
static const int fine_exponents[FINE_COUNT][DIM] = FINE_EXPONENTS;
static const int coarse_exponents[COARSE_COUNT][DIM] = COARSE_EXPONENTS;
static const double fine_coefficients[FINE_COUNT][FINE_COUNT] = FINE_COEFFICIENTS;
static const double coarse_coefficients[COARSE_COUNT][COARSE_COUNT] = COARSE_COEFFICIENTS;

static double determinant(double e[DIM][DIM])
{
#if DIM == 2
  return e[0][0] * e[1][1] - e[0][1] * e[1][0];
#else
  return e[0][0] * (e[1][1] * e[2][2] - e[1][2] * e[2][1]) - e[0][1] * (e[1][0] * e[2][2] - e[1][2] * e[2][0])
       + e[0][2] * (e[1][0] * e[2][1] - e[1][1] * e[2][0]);
#endif
}

/* Sets the edges from the cell's first corner, and returns their determinant. */
static double edges_of(Simplex cell, double edges[DIM][DIM])
{
  for (int i = 0; i < DIM; i++)
    for (int x = 0; x < DIM; x++) edges[i][x] = cell[i + 1][x] - cell[0][x];
  return determinant(edges);
}

/* The corners of `other` in the reference coordinates of `cell`, by Cramer's rule. */
static void pull_back(Simplex cell, Simplex other, Simplex reference)
{
  double edges[DIM][DIM], replaced[DIM][DIM], inverse = 1 / edges_of(cell, edges);
  for (int c = 0; c < CORNERS; c++)
    for (int i = 0; i < DIM; i++) {
      memcpy(replaced, edges, sizeof edges);
      for (int x = 0; x < DIM; x++) replaced[i][x] = other[c][x] - cell[0][x];
      reference[c][i] = determinant(replaced) * inverse;
    }
}

enum Position { APART, CROSSING, WITHIN };

static enum Position against_reference_cell(Simplex corners)
{
  enum Position position = WITHIN;
  for (int face = 0; face < CORNERS; face++) {
    int inside = 0;
    for (int c = 0; c < CORNERS; c++) {
      double height = face < DIM ? corners[c][face] : 1;
      for (int x = 0; face == DIM && x < DIM; x++) height -= corners[c][x];
      inside |= height > TOUCHING;
      if (height < -TOUCHING) position = CROSSING;
    }
    if (!inside) return APART;
  }
  return position;
}

/* Cuts fine ∩ window into simplices, in the fine cell's reference coordinates, and returns their number. */
static int clip(Simplex fine, Simplex window, Simplex *pieces)
{
  Simplex unit = {{0}}, seen;
  int count = 0;
  for (int x = 0; x < DIM; x++) unit[x + 1][x] = 1;
  pull_back(window, fine, seen);
  enum Position position = against_reference_cell(seen);
  if (position == WITHIN) memcpy(pieces[count++], unit, sizeof unit);
  if (position != CROSSING) return count;
  pull_back(fine, window, seen);
  if (against_reference_cell(seen) == APART) return 0;
#if DIM == 2
  libsupermesh_intersect_tris_real(*unit, *seen, **pieces, &count);
#else
  libsupermesh_intersect_tets_real(*unit, *seen, **pieces, &count);
#endif
  return count;
}

static inline void monomials(const double *point, int count, const int exponents[][DIM], double *values)
{
  double powers[DIM][FINE_DEGREE + COARSE_DEGREE];
  for (int x = 0; x < DIM; x++) {
    powers[x][0] = 1;
    for (int k = 1; k < FINE_DEGREE + COARSE_DEGREE; k++) powers[x][k] = powers[x][k - 1] * (point[x] - CENTRE);
  }
  for (int m = 0; m < count; m++) {
    values[m] = powers[0][exponents[m][0]];
    for (int x = 1; x < DIM; x++) values[m] *= powers[x][exponents[m][x]];
  }
}

/* Adds the products of monomials over one piece, and returns its share of the fine cell. */
static double add_moments(Simplex piece, Simplex fine_in_coarse, double moments[FINE_COUNT][COARSE_COUNT])
{
  double edges[DIM][DIM], fraction = fabs(edges_of(piece, edges));
  edges_of(fine_in_coarse, edges);
  for (int q = 0; q < POINTS; q++) {
    double in_fine[DIM] = {0}, in_coarse[DIM], fine_values[FINE_COUNT], coarse_values[COARSE_COUNT];
    for (int c = 0; c < CORNERS; c++)
      for (int x = 0; x < DIM; x++) in_fine[x] += barycentric[q][c] * piece[c][x];
    for (int x = 0; x < DIM; x++) {
      in_coarse[x] = fine_in_coarse[0][x];
      for (int i = 0; i < DIM; i++) in_coarse[x] += in_fine[i] * edges[i][x];
    }
    monomials(in_fine, FINE_COUNT, fine_exponents, fine_values);
    monomials(in_coarse, COARSE_COUNT, coarse_exponents, coarse_values);
    for (int a = 0; a < FINE_COUNT; a++)
      for (int b = 0; b < COARSE_COUNT; b++) moments[a][b] += fraction * weights[q] * fine_values[a] * coarse_values[b];
  }
  return fraction;
}

/* For each triple, integrates over fine ∩ window, with the basis of the cell `coarse`. Triples that do not
   overlap get a fraction of 0 and no block: the blocks of the others follow each other without gaps. */
void integrate(long count, Simplex *fine, Simplex *window, Simplex *coarse, double *fractions,
               double (*block)[FINE_COUNT][COARSE_COUNT])
{
  for (long t = 0; t < count; t++) {
    Simplex pieces[TET_BUF_SIZE], fine_in_coarse;
    int piece_count = clip(fine[t], window[t], pieces);
    fractions[t] = 0;
    if (!piece_count) continue;

    double moments[FINE_COUNT][COARSE_COUNT] = {{0}}, half[FINE_COUNT][COARSE_COUNT] = {{0}}, edges[DIM][DIM];
    pull_back(coarse[t], fine[t], fine_in_coarse);
    for (int p = 0; p < piece_count; p++) fractions[t] += add_moments(pieces[p], fine_in_coarse, moments);
    if (fractions[t] == 0) continue;

    double volume = fabs(edges_of(fine[t], edges)) / (DIM == 2 ? 2 : 6);
    memset(block, 0, sizeof *block);
    for (int a = 0; a < FINE_COUNT; a++)
      for (int b = 0; b < COARSE_COUNT; b++)
        for (int j = 0; j < COARSE_COUNT; j++) half[a][j] += volume * moments[a][b] * coarse_coefficients[b][j];
    for (int i = 0; i < FINE_COUNT; i++)
      for (int a = 0; a < FINE_COUNT; a++)
        for (int j = 0; j < COARSE_COUNT; j++) (*block)[i][j] += fine_coefficients[a][i] * half[a][j];
    block++;
  }
}
