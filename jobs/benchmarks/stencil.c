/* The peer to beat: explicit eighth-order finite differences on a uniform grid, at 0.9 of Euler's stability limit.

   With FIELDS = 1 it solves Allen-Cahn in the unit square or cube with no flux. With more, it solves the grain model
   on the periodic unit square, with every field stored everywhere, and without the remapping that a real run needs.

   usage: stencil START.bin EPSILON END POINTS [SHARE]
   START.bin has the fields at the cells' centres, in double precision. SHARE of the steps are taken.
   It prints the mean of (1 + u)/2 and the energy of the first field. Macros: DIM, FIELDS. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { HALO = 4, LEFT = 8, SOLID = DIM == 3, PERIODIC = FIELDS > 1 };
static const double centre = -205.0 / 72, arms[HALO] = {8.0 / 5, -1.0 / 5, 8.0 / 315, -1.0 / 560};
static long n, pitch, layer, volume;

static inline double *row_of(double *grid, long field, long j, long k)
{
  return grid + field * volume + SOLID * (k + HALO) * layer + (j + HALO) * pitch + LEFT;
}

static inline long source_of(long index) /* of a point beyond either end */
{
  if (PERIODIC) return index < 0 ? index + n : index - n;
  return index < 0 ? -1 - index : 2 * n - 1 - index;
}

static inline void pad_row(double *row)
{
  for (long h = 1; h <= HALO; h++) row[-h] = row[source_of(-h)], row[n - 1 + h] = row[source_of(n - 1 + h)];
}

static void pad_walls(double *grid, long field)
{
  for (long h = 1; h <= HALO; h++)
    for (long side = 0, at = -h; side < 2; side++, at = n - 1 + h)
      for (long other = 0; other < (SOLID ? n : 1); other++) {
        memcpy(row_of(grid, field, at, other), row_of(grid, field, source_of(at), other), n * sizeof(double));
        if (SOLID) memcpy(row_of(grid, field, other, at), row_of(grid, field, other, source_of(at)), n * sizeof(double));
      }
}

static inline __attribute__((always_inline)) double arms_at(const double *restrict u, long i)
{
  double sum = 0;
#pragma GCC unroll 4
  for (long h = 1; h <= HALO; h++) {
    double ring = u[i - h] + u[i + h] + u[i - h * pitch] + u[i + h * pitch];
    if (SOLID) ring += u[i - h * layer] + u[i + h * layer];
    sum += arms[h - 1] * ring;
  }
  return sum;
}

static void step(double *old, double *new, double diffusion, double reaction, double *restrict squares)
{
  const double same = 1 + reaction + DIM * centre * diffusion;
  for (long k = 0; k < (SOLID ? n : 1); k++)
    for (long j = 0; j < n; j++) {
      for (long field = 0; FIELDS > 1 && field < FIELDS; field++) {
        const double *restrict u = row_of(old, field, j, k);
        for (long i = 0; i < n; i++) squares[i] = (field ? squares[i] : 0) + 3 * u[i] * u[i];
      }
      for (long field = 0; field < FIELDS; field++) {
        const double *restrict u = row_of(old, field, j, k);
        double *restrict v = row_of(new, field, j, k);
#pragma GCC ivdep
        for (long i = 0; i < n; i++)
          v[i] = u[i] * (same - reaction * (FIELDS > 1 ? squares[i] - 2 * u[i] * u[i] : u[i] * u[i])) + diffusion * arms_at(u, i);
        pad_row(v); /* while the row is still in the cache */
      }
    }
  for (long field = 0; field < FIELDS; field++) pad_walls(new, field);
}

int main(int count, char **words)
{
  FILE *start = count >= 5 ? fopen(words[1], "rb") : NULL;
  if (!start) return 2;
  const double epsilon = atof(words[2]), end = atof(words[3]), share = count > 5 ? atof(words[5]) : 1;
  n = atol(words[4]), pitch = (LEFT + n + HALO + 7) / 8 * 8, layer = pitch * (n + 2 * HALO);
  volume = layer * (SOLID ? n + 2 * HALO : 1);
  double *grids[2], *squares = aligned_alloc(64, pitch * sizeof(double));
  for (int g = 0; g < 2; g++) grids[g] = memset(aligned_alloc(64, FIELDS * volume * sizeof(double)), 0, FIELDS * volume * sizeof(double));
  for (long field = 0; field < FIELDS; field++) {
    for (long r = 0; r < (SOLID ? n * n : n); r++) {
      if (fread(row_of(grids[0], field, r % n, r / n), sizeof(double), n, start) != (size_t)n) return 2;
      pad_row(row_of(grids[0], field, r % n, r / n));
    }
    pad_walls(grids[0], field);
  }

  const double fastest = DIM * (-centre + 2 * (arms[0] - arms[1] + arms[2] - arms[3])) * n * n + 2 / (epsilon * epsilon);
  const long steps = ceil(end * fastest / (0.9 * 2)), taken = ceil(share * steps);
  for (long s = 0; s < taken; s++)
    step(grids[s % 2], grids[1 - s % 2], end / steps * n * n, end / steps / (epsilon * epsilon), squares);

  double upper = 0, energy = 0;
  for (long r = 0; r < (SOLID ? n * n : n); r++) {
    const double *u = row_of(grids[taken % 2], 0, r % n, r / n);
    for (long i = 0; i < n; i++) {
      const double wells = (u[i] * u[i] - 1) / (2 * epsilon);
      upper += (1 + u[i]) / 2;
      energy += wells * wells - u[i] * (DIM * centre * u[i] + arms_at(u, i)) * n * n / 2;
    }
  }
  printf("%.9g %.9g\n", upper / pow(n, DIM), energy / pow(n, DIM));
}
