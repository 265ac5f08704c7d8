/* Explicit stages on tiles, each in one pass. A cell's pieces lie together, so Σ η² stays in the registers.

   Times are in units of ε²/M, so the rate is (ε² Δu − force + ε² source/M)/drag. The physics comes as the macros of
   operators/pointwise.c, with COUPLING for the term between fields in the force's derivative. */
#include "../tiles/tiles.h"
#include "../operators/formulas.h"
#include "tile_pairs.h"

typedef struct {
  const Layout *layout;
  const REAL *const *coefficients;
  const uint8_t *is_frozen; /* by piece */
  Tile *halo;
  const REAL *densities, *pair_rows; /* of unequal grains, by piece and by pair */
  const REAL *constants; /* ε², the middle between the wells, 1/amplitude, and then the Laplacian's scales */
} Setting;

#define UNPACK_SETTING                                     \
  const Layout layout = *setting->layout;                  \
  const REAL *const *coefficients = setting->coefficients; \
  const uint8_t *is_frozen = setting->is_frozen;           \
  Tile *halo = setting->halo;                              \
  const REAL *densities = setting->densities;              \
  const REAL *pair_row = setting->pair_rows;               \
  const REAL epsilon_squared = setting->constants[0];      \
  REAL scales[DIM];                                        \
  memcpy(scales, setting->constants + 3, sizeof scales);   \
  COEFFICIENTS

/* Opens the loops over cells and their pieces, and gives the body `cell`, `piece`, `squares` and `beside`. */
#define EACH_CELL(field)                                                                                          \
  for (long cell = 0; cell < layout.cells; cell++) {                                                              \
    const long first = COUPLED ? layout.starts[cell] : cell, end = COUPLED ? layout.starts[cell + 1] : cell + 1;  \
    Tile squares = {0};                                                                                           \
    for (long piece = first; COUPLED && piece < end; piece++)                                                     \
      EACH_VECTOR squares.vectors[k] += field[piece].vectors[k] * field[piece].vectors[k];                        \
    CellPairs of_cell;                                                                                            \
    PiecePairs of_pieces[UNEQUAL ? end - first : 1];                                                              \
    if (UNEQUAL) pair_row = cell_pairs(end - first, field + first, densities + first, pair_row, &squares, of_pieces, &of_cell);
#define EACH_PIECE(field)                          \
  for (long piece = first; piece < end; piece++) { \
    const Tile *beside[FACES];                     \
    UNROLLED for (int face = 0; face < FACES; face++) beside[face] = across(&layout, field, halo, piece, face);

/* A formula of the lanes u and s, at the k-th vector of a piece. */
#define PAIR(term) pairs[term][l]
#define POINTWISE(formula)                                 \
  ({                                                       \
    Lanes result, pairs[PAIR_TERMS];                       \
    if (UNEQUAL) piece_pairs(&of_cell, of_pieces + piece - first, densities[piece], k, pairs); \
    EACH_LANE {                                            \
      const long i = piece * NODES + k * LANES + l;        \
      const REAL u = own[l], s = squares.vectors[k][l];    \
      result[l] = formula;                                 \
    }                                                      \
    result;                                                \
  })
#define RATE(diffusion) POINTWISE((diffusion[l] - WHOLE_FORCE(u, s) + (HAS_SOURCE ? epsilon_squared * (SOURCE) : -(REAL)0)) / (DRAG))

void first_stage(long pieces, const Tile *start, const Tile *start_rate, double length, Tile *restrict out)
{
  FLUSH_DENORMALS;
  for (long piece = 0; piece < pieces; piece++)
    EACH_VECTOR out[piece].vectors[k] = start[piece].vectors[k] + (REAL)length * start_rate[piece].vectors[k];
  KEEP_DENORMALS;
}

/* See chebyshev.py. `out` may be `older`. */
void stage(const Setting *setting, const Tile *start, const Tile *start_rate, const double *weights, const Tile *last,
           const Tile *older, Tile *out)
{
  FLUSH_DENORMALS;
  UNPACK_SETTING
  const REAL of_last = weights[0], of_older = weights[1], of_rate = weights[2], of_start_rate = weights[3];
  mirror_walls(&layout, last, halo);
  EACH_CELL(last)
    EACH_PIECE(last)
      const REAL moving = COUPLED && is_frozen[piece] ? 0 : of_rate;
      prefetch_ahead(&layout, piece, 4, (const Tile *[]){last, older, start, start_rate});
      Tile next;
      EACH_VECTOR {
        const Lanes own = last[piece].vectors[k], origin = start[piece].vectors[k];
        const Lanes diffusion = laplacian(last + piece, beside, scales, k);
        const Lanes known = of_last * (own - origin) + of_older * (older[piece].vectors[k] - origin);
        next.vectors[k] = origin + (known + of_start_rate * start_rate[piece].vectors[k] + moving * RATE(diffusion));
      }
      EACH_VECTOR out[piece].vectors[k] = next.vectors[k];
    }
  }
  KEEP_DENORMALS;
}

enum { GRADIENT, POTENTIAL, TOTAL, SIZE, WORK, DISSIPATION, ERROR, MEASURE, SUM_COUNT };
enum { BELOW, ABOVE, CHANGE, WORST_ERROR, CURVATURE_PEAK, MOBILITY_PEAK, PEAK_COUNT };

/* Sets the rate of a step's result, and sums all that judges the step. See `Rates` in passes.py.
   Single precision ends with each cell, so that the sums do not depend on the partition. */
void step_sums(const Setting *setting, const Tile *start, const Tile *start_rate, const Tile *field, Tile *rate,
            double length, double *totals, double *peaks)
{
  FLUSH_DENORMALS;
  UNPACK_SETTING
  const REAL middle = setting->constants[1], scale = setting->constants[2], dt = length;
  const Lanes zero = {0};
  mirror_walls(&layout, field, halo);
  Sums all[SUM_COUNT] = {{0}};
  Lanes most[PEAK_COUNT] = {zero - INFINITY, zero - INFINITY};
  EACH_CELL(field)
    Lanes sums[SUM_COUNT] = {{0}};
    EACH_PIECE(field)
      const REAL moving = !(COUPLED && is_frozen[piece]);
      prefetch_ahead(&layout, piece, 4, (const Tile *[]){field, rate, start, start_rate});
      _Pragma("GCC unroll 4") for (int plane = 0; plane < VECTORS; plane += IN_A_PLANE) UNROLLED for (int k = plane; k < plane + IN_A_PLANE; k++) {
        const Lanes own = field[piece].vectors[k], change = own - start[piece].vectors[k];
        const Lanes diffusion = laplacian(field + piece, beside, scales, k), drag = POINTWISE(DRAG);
        const Lanes now = moving * RATE(diffusion), before = start_rate[piece].vectors[k];
        const Lanes curvature = larger(POINTWISE((SLOPE_OF_FORCE(u, s) + (COUPLED ? COUPLING * u * u : -(REAL)0)) / (DRAG)), zero);
        const Lanes error = absolute((REAL)0.4 * dt * (before + now) - (REAL)0.8 * change) / (1 + dt * curvature);
        const Lanes scaled = (own - middle) * scale;
        rate[piece].vectors[k] = now;
        sums[GRADIENT] -= own * diffusion;
        sums[POTENTIAL] += POINTWISE(WHOLE_DENSITY(u, s));
        sums[TOTAL] += own;
        sums[SIZE] += drag * change * change;
        sums[WORK] += drag * change * (before - now);
        sums[DISSIPATION] += drag * now * now;
        sums[ERROR] += error;
        sums[MEASURE] += larger(1 - scaled * scaled, zero);
        most[BELOW] = larger(most[BELOW], -own);
        most[ABOVE] = larger(most[ABOVE], own);
        most[CHANGE] = larger(most[CHANGE], absolute(change));
        most[WORST_ERROR] = larger(most[WORST_ERROR], error);
        most[CURVATURE_PEAK] = larger(most[CURVATURE_PEAK], curvature);
        most[MOBILITY_PEAK] = larger(most[MOBILITY_PEAK], 1 / drag);
      }
    }
    UNROLLED for (int sum = 0; sum < SUM_COUNT; sum++) all[sum] += __builtin_convertvector(sums[sum], Sums);
  }
  for (int sum = 0; sum < SUM_COUNT; sum++) totals[sum] = total_of(all + sum);
  totals[GRADIENT] -= resting_form(&layout, field, halo, scales);
  for (int peak = 0; peak < PEAK_COUNT; peak++) peaks[peak] = largest(most[peak]);
  KEEP_DENORMALS;
}
