/* Integrals of a fine basis function times a coarse one over the overlap of two cells with flat faces.
   Cells are split into simplices, and those are clipped in the reference coordinates of the fine one.

   Macros: DIM; LANES; a rule on a simplex, of BLOCKS x GROUP x LANES points, as BARYCENTRIC and WEIGHTS, which sum to 1.
   For each of FINE_ and COARSE_:
     VERTICES, and the SPLIT into SIMPLICES; AXES, the first vertex and its neighbour along each reference direction;
     IS_AFFINE; CENTRE, COUNT, DEGREE, EXPONENTS and COEFFICIENTS (basis = monomials . coefficients). */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <libsupermesh-c.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 32")
#define CORNERS (DIM + 1)
#define TOUCHING 1e-14
#define NEWTON_STEPS 30
#define NEWTON_TOLERANCE 1e-8 /* of the last update, whose square is left */
#define WHOLE (-1)            /* in place of a window */
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef double Point[DIM];
typedef Point Simplex[CORNERS], FineCell[FINE_VERTICES], CoarseCell[COARSE_VERTICES];
typedef Lanes Moments[FINE_COUNT][COARSE_COUNT];
enum Status { DONE, NOT_INVERTED, NO_MEMORY };

static const Lanes barycentric[BLOCKS][GROUP][CORNERS] = BARYCENTRIC, weights[BLOCKS][GROUP] = WEIGHTS;
static const int fine_split[FINE_SIMPLICES][CORNERS] = FINE_SPLIT, fine_axes[CORNERS] = FINE_AXES;
static const int coarse_split[COARSE_SIMPLICES][CORNERS] = COARSE_SPLIT, coarse_axes[CORNERS] = COARSE_AXES;
static const int fine_exponents[FINE_COUNT][DIM] = FINE_EXPONENTS;
static const int coarse_exponents[COARSE_COUNT][DIM] = COARSE_EXPONENTS;
static const double fine_coefficients[FINE_COUNT][FINE_COUNT] = FINE_COEFFICIENTS;
static const double coarse_coefficients[COARSE_COUNT][COARSE_COUNT] = COARSE_COEFFICIENTS;

/* Of a matrix of numbers, or of vectors. */
#if DIM == 2
#define COFACTOR(m, i, j) (((i) == (j) ? 1.0 : -1.0) * m[1 - (i)][1 - (j)])
#define DETERMINANT(m) (m[0][0] * m[1][1] - m[0][1] * m[1][0])
#else
#define COFACTOR(m, i, j) \
  (m[((i) + 1) % 3][((j) + 1) % 3] * m[((i) + 2) % 3][((j) + 2) % 3] - \
   m[((i) + 1) % 3][((j) + 2) % 3] * m[((i) + 2) % 3][((j) + 1) % 3])
#define DETERMINANT(m) (m[0][0] * COFACTOR(m, 0, 0) + m[0][1] * COFACTOR(m, 0, 1) + m[0][2] * COFACTOR(m, 0, 2))
#endif

/* The coordinates in which a simplex is the unit one. */
typedef struct {
  Simplex corners;
  double edges[DIM][DIM], inverse[DIM][DIM], volume;
} Frame;

INLINE void set_frame(Frame *frame, Point *vertices, const int *chosen)
{
  for (int c = 0; c < CORNERS; c++) memcpy(frame->corners[c], vertices[chosen[c]], sizeof(Point));
  for (int i = 0; i < DIM; i++)
    for (int x = 0; x < DIM; x++) frame->edges[i][x] = frame->corners[i + 1][x] - frame->corners[0][x];
  const double determinant = DETERMINANT(frame->edges), reciprocal = 1 / determinant;
  UNROLLED for (int i = 0; i < DIM; i++)
    UNROLLED for (int x = 0; x < DIM; x++) frame->inverse[i][x] = COFACTOR(frame->edges, i, x) * reciprocal;
  frame->volume = fabs(determinant) / (DIM == 2 ? 2 : 6);
}

INLINE void pull_back(const Frame *frame, int count, Point *points, Point *seen)
{
  for (int c = 0; c < count; c++)
    for (int i = 0; i < DIM; i++) {
      double sum = 0;
      for (int x = 0; x < DIM; x++) sum += frame->inverse[i][x] * (points[c][x] - frame->corners[0][x]);
      seen[c][i] = sum;
    }
}

enum Position { APART, CROSSING, WITHIN };

INLINE enum Position against_unit_simplex(Simplex corners)
{
  enum Position position = WITHIN;
  UNROLLED for (int face = 0; face < CORNERS; face++) {
    int inside = 0;
    UNROLLED for (int c = 0; c < CORNERS; c++) {
      double height = face < DIM ? corners[c][face] : 1;
      for (int x = 0; face == DIM && x < DIM; x++) height -= corners[c][x];
      inside |= height > TOUCHING;
      if (height < -TOUCHING) position = CROSSING;
    }
    if (!inside) return APART;
  }
  return position;
}

/* Where `fine` lies, as far as the faces of the two tell. If it crosses, `seen` is the window in its coordinates. */
INLINE enum Position position_of(Frame *fine, Frame *window, Simplex seen)
{
  pull_back(window, CORNERS, fine->corners, seen);
  const enum Position position = against_unit_simplex(seen);
  if (position != CROSSING) return position;
  pull_back(fine, CORNERS, window->corners, seen);
  return against_unit_simplex(seen) == APART ? APART : CROSSING;
}

/* Cuts fine ∩ window into simplices, in the coordinates of `fine`, and returns their number. No window cuts nothing. */
static int clip(Frame *fine, Frame *window, Simplex *pieces)
{
  Simplex unit = {{0}}, seen;
  int count = 0;
  for (int x = 0; x < DIM; x++) unit[x + 1][x] = 1;
  const enum Position position = window ? position_of(fine, window, seen) : WITHIN;
  if (position == WITHIN) memcpy(pieces[count++], unit, sizeof unit);
  if (position != CROSSING) return count;
#if DIM == 2
  libsupermesh_intersect_tris_real(*unit, *seen, **pieces, &count);
#else
  libsupermesh_intersect_tets_real(*unit, *seen, **pieces, &count);
#endif
  return count;
}

/* For each pair, whether the cells may overlap. A few that do not are kept too. */
void sift(long count, FineCell *fine_cells, const int32_t *fine, CoarseCell *windows, const int32_t *window, uint8_t *is_kept)
{
  Frame parts[FINE_SIMPLICES], other;
  Simplex seen;
  for (long t = 0; t < count; t++) {
    if (!t || fine[t] != fine[t - 1])
      for (int s = 0; s < FINE_SIMPLICES; s++) set_frame(parts + s, fine_cells[fine[t]], fine_split[s]);
    is_kept[t] = 0;
    for (int w = 0; w < COARSE_SIMPLICES && !is_kept[t]; w++) {
      set_frame(&other, windows[window[t]], coarse_split[w]);
      for (int s = 0; s < FINE_SIMPLICES && !is_kept[t]; s++) is_kept[t] = position_of(parts + s, &other, seen) != APART;
    }
  }
}

/* A cell whose basis is wanted at points of one simplex. All is in the frame of the cell's axes. */
typedef struct {
  Simplex simplex;
  Point vertices[1 << DIM]; /* only if the cell is not affine */
} View;

INLINE void set_view(View *view, Frame *simplex, Point *vertices, const int *axes, int is_affine)
{
  Frame frame;
  set_frame(&frame, vertices, axes);
  pull_back(&frame, CORNERS, simplex->corners, view->simplex);
  if (!is_affine) pull_back(&frame, 1 << DIM, vertices, view->vertices);
}

/* Replaces points by their reference coordinates in a quadrilateral or hexahedron, by Newton's method. */
static enum Status invert(const Point *vertices, Lanes *point)
{
  const Lanes zero = {0};
  Lanes target[DIM];
  for (int x = 0; x < DIM; x++) target[x] = point[x], point[x] = zero + 0.5;
  for (int step = 0; step < NEWTON_STEPS; step++) {
    Lanes miss[DIM], slopes[DIM][DIM], square = zero;
    memcpy(miss, target, sizeof miss);
    memset(slopes, 0, sizeof slopes);
    UNROLLED for (int v = 0; v < 1 << DIM; v++)
      UNROLLED for (int along = 0; along <= DIM; along++) { /* the vertex's slope along each direction, and then its weight */
        Lanes factor = zero + 1;
        UNROLLED for (int i = 0; i < DIM; i++) {
          const int is_high = v >> (DIM - 1 - i) & 1;
          factor *= i == along ? zero + (is_high ? 1 : -1) : is_high ? point[i] : 1 - point[i];
        }
        UNROLLED for (int x = 0; x < DIM; x++)
          if (along < DIM) slopes[along][x] += factor * vertices[v][x];
          else miss[x] -= factor * vertices[v][x];
      }
    const Lanes reciprocal = 1 / DETERMINANT(slopes);
    UNROLLED for (int i = 0; i < DIM; i++) {
      Lanes update = zero;
      UNROLLED for (int x = 0; x < DIM; x++) update += COFACTOR(slopes, i, x) * reciprocal * miss[x];
      point[i] += update;
      square += update * update;
    }
    int has_converged = 1;
    for (int l = 0; l < LANES; l++) has_converged &= square[l] < NEWTON_TOLERANCE * NEWTON_TOLERANCE;
    if (has_converged) return DONE;
  }
  return NOT_INVERTED;
}

/* The reference coordinates in a view's cell of points that are given in those of its simplex. */
INLINE enum Status to_reference(const View *view, int is_affine, const Lanes *given, Lanes *point)
{
  UNROLLED for (int x = 0; x < DIM; x++) {
    point[x] = (Lanes){0} + view->simplex[0][x];
    UNROLLED for (int i = 0; i < DIM; i++) point[x] += given[i] * (view->simplex[i + 1][x] - view->simplex[0][x]);
  }
  return is_affine ? DONE : invert(view->vertices, point);
}

INLINE void monomials(const Lanes *point, double centre, int degree, int count, const int exponents[][DIM], Lanes *values)
{
  Lanes powers[DIM][FINE_DEGREE + COARSE_DEGREE];
  UNROLLED for (int x = 0; x < DIM; x++) {
    powers[x][0] = (Lanes){0} + 1;
    UNROLLED for (int k = 1; k <= degree; k++) powers[x][k] = powers[x][k - 1] * (point[x] - centre);
  }
  UNROLLED for (int m = 0; m < count; m++) {
    values[m] = powers[0][exponents[m][0]];
    UNROLLED for (int x = 1; x < DIM; x++) values[m] *= powers[x][exponents[m][x]];
  }
}

/* Adds the products of monomials over one piece. The lanes are summed later. */
INLINE enum Status add_moments(Simplex piece, double volume, const View *fine, const View *coarse, Moments moments)
{
  for (int block = 0; block < BLOCKS; block++) {
    Lanes fine_values[GROUP][FINE_COUNT], coarse_values[GROUP][COARSE_COUNT];
    for (int g = 0; g < GROUP; g++) {
      Lanes given[DIM] = {{0}}, point[DIM];
      UNROLLED for (int c = 0; c < CORNERS; c++)
        UNROLLED for (int x = 0; x < DIM; x++) given[x] += barycentric[block][g][c] * piece[c][x];
      if (to_reference(fine, FINE_IS_AFFINE, given, point)) return NOT_INVERTED;
      monomials(point, FINE_CENTRE, FINE_DEGREE, FINE_COUNT, fine_exponents, fine_values[g]);
      if (to_reference(coarse, COARSE_IS_AFFINE, given, point)) return NOT_INVERTED;
      monomials(point, COARSE_CENTRE, COARSE_DEGREE, COARSE_COUNT, coarse_exponents, coarse_values[g]);
    }
    for (int a = 0; a < FINE_COUNT; a++) {
      Lanes weighted[GROUP];
      UNROLLED for (int g = 0; g < GROUP; g++) weighted[g] = volume * weights[block][g] * fine_values[g][a];
      for (int b = 0; b < COARSE_COUNT; b++) {
        Lanes sum = moments[a][b];
        UNROLLED for (int g = 0; g < GROUP; g++) sum += weighted[g] * coarse_values[g][b];
        moments[a][b] = sum;
      }
    }
  }
  return DONE;
}

/* The moments over fine ∩ window, with the monomials of the cell `basis`, and its volume. `parts` split the fine cell. */
static enum Status set_moments(Point *fine, Frame *parts, Point *window, Point *basis, Moments moments, double *volume)
{
  Simplex pieces[TET_BUF_SIZE];
  Frame other;
  *volume = 0;
  for (int w = 0; w < (window ? COARSE_SIMPLICES : 1); w++) {
    if (window) set_frame(&other, window, coarse_split[w]);
    for (int s = 0; s < FINE_SIMPLICES; s++) {
      const int count = clip(parts + s, window ? &other : NULL, pieces);
      if (!count) continue;
      View in_fine, in_coarse;
      set_view(&in_fine, parts + s, fine, fine_axes, FINE_IS_AFFINE);
      set_view(&in_coarse, parts + s, basis, coarse_axes, COARSE_IS_AFFINE);
      for (int p = 0; p < count; p++) {
        double edges[DIM][DIM];
        for (int i = 0; i < DIM; i++)
          for (int x = 0; x < DIM; x++) edges[i][x] = pieces[p][i + 1][x] - pieces[p][0][x];
        const double size = fabs(DETERMINANT(edges)) * parts[s].volume;
        if (size == 0) continue;
        if (*volume == 0) memset(moments, 0, sizeof(Moments));
        *volume += size;
        if (add_moments(pieces[p], size, &in_fine, &in_coarse, moments)) return NOT_INVERTED;
      }
    }
  }
  return DONE;
}

/* Turns moments into products of basis functions, and adds those of each coarse one to its column of `sums`. */
static void add_products(Moments moments, double sign, const int32_t *columns, double (*sums)[FINE_COUNT])
{
  double half[COARSE_COUNT][FINE_COUNT];
  for (int b = 0; b < COARSE_COUNT; b++) {
    double row[FINE_COUNT] = {0};
    for (int a = 0; a < FINE_COUNT; a++) {
      double moment = 0;
      _Pragma("omp simd reduction(+:moment)") for (int l = 0; l < LANES; l++) moment += moments[a][b][l];
      _Pragma("omp simd") for (int i = 0; i < FINE_COUNT; i++) row[i] += moment * fine_coefficients[a][i];
    }
    memcpy(half[b], row, sizeof row);
  }
  for (int j = 0; j < COARSE_COUNT; j++) {
    double row[FINE_COUNT] = {0};
    for (int b = 0; b < COARSE_COUNT; b++)
      _Pragma("omp simd") for (int i = 0; i < FINE_COUNT; i++) row[i] += coarse_coefficients[b][j] * half[b][i];
    for (int i = 0; i < FINE_COUNT; i++) sums[columns[j]][i] += sign * row[i];
  }
}

/* Adds terms to a CSR matrix that has room for them. Those of fine cell c start at terms[c], and are each the integral
   over c ∩ window with the basis of another coarse cell, times `sign` unless the window is WHOLE.
   `sums` is work space, with zeros for each column. `covered` gets the share of each fine cell that its windows cover. */
int integrate(long count, FineCell *fine, const int32_t (*rows)[FINE_COUNT], const int64_t *terms, double sign,
              CoarseCell *windows, const int32_t *window,
              CoarseCell *bases, const int32_t (*columns)[COARSE_COUNT], const int32_t *basis,
              const int64_t *row_starts, const int32_t *indices, double *entries, double (*sums)[FINE_COUNT], double *covered)
{
  Moments *moments = aligned_alloc(sizeof(Lanes), sizeof(Moments)); /* too large for the stack at high degrees */
  enum Status status = moments ? DONE : NO_MEMORY;
  for (long c = 0; c < count && status == DONE; c++) {
    Frame parts[FINE_SIMPLICES];
    double whole = 0, volume;
    for (int s = 0; s < FINE_SIMPLICES; s++) set_frame(parts + s, fine[c], fine_split[s]), whole += parts[s].volume;
    covered[c] = 0;
    for (long t = terms[c]; t < terms[c + 1] && status == DONE; t++) {
      Point *cut = window[t] == WHOLE ? NULL : windows[window[t]];
      status = set_moments(fine[c], parts, cut, bases[basis[t]], *moments, &volume);
      if (volume > 0) add_products(*moments, cut ? sign : 1, columns[basis[t]], sums);
      if (cut) covered[c] += volume / whole;
    }
    for (int i = 0; i < FINE_COUNT; i++)
      for (long k = row_starts[rows[c][i]]; k < row_starts[rows[c][i] + 1]; k++) entries[k] += sums[indices[k]][i];
    for (long t = terms[c]; t < terms[c + 1]; t++)
      for (int j = 0; j < COARSE_COUNT; j++) memset(sums[columns[basis[t]][j]], 0, sizeof *sums);
  }
  free(moments);
  return status;
}
