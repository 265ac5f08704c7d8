/* The loop over cells. LANES cells go side by side, so that every operation is one vector instruction.

   Macros: LOOK_AHEAD, in moves; REAL, LANES, DIM, NODES, POINTS; METRIC_POINTS (1 on affine cells) and
   COMPONENTS of the metric |det J| J⁻¹J⁻ᵀ (DIM if it is diagonal; else the diagonal, then 01, 02, 12).
   Simplices have the dense tables BASIS, and GRADIENTS with SLOPE_COUNT rows for each direction, which carry the roots of
   the weights. Cubes have the quadrature's WEIGHTS, and tables along a line, for sum factorisation:
   LINE_BASIS, and at the points LINE_SLOPES and LINE_STIFFNESS; COLLOCATED says that their points are the nodes. */
#include <stdint.h>
#include <string.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define EACH_BATCH for (long b = 0; b < layout->batches; b++)
#define EACH_LANE for (int l = 0; l < LANES; l++)
typedef REAL Lanes __attribute__((vector_size(sizeof(REAL) * LANES)));
typedef Lanes Stored __attribute__((aligned(sizeof(REAL)))); /* in NumPy's arrays */
typedef int32_t Nodes[NODES][LANES];
typedef Stored Metric[METRIC_POINTS][COMPONENTS];

/* Where a batch's values lie. Gather instructions take an element at a time, so with AVX-512 whole blocks of LANES
   unknowns are loaded and permuted instead. A band numbers its unknowns so that a cube's node needs only one to three.
   A simplex's would need seven to eleven, so simplices take an element at a time. */
#if defined(__AVX512F__) && LANES == 16 && !defined(BASIS)
#define BY_BLOCKS
typedef struct {
  int32_t first;        /* unknown of the block */
  uint16_t node, lanes; /* the cells that have this node in the block */
  uint8_t order[LANES]; /* by lane, its place in the block; and by place, 16 times its lane */
} Move;
#else
typedef struct {
  int32_t unknowns[LANES];
} Move;
#endif
typedef struct {
  long batches, size;
  const int64_t *starts; /* of each batch's moves */
  const Move *moves;
  const uint16_t *places; /* of a move's block that it reaches */
} Layout;

#ifdef BY_BLOCKS
#define EACH_MOVE for (long m = layout->starts[b], end = layout->starts[b + 1]; m < end; m++)

INLINE void prefetch(const REAL *block)
{
  UNROLLED for (unsigned byte = 0; byte < sizeof(Lanes); byte += 64) __builtin_prefetch((const char *)block + byte);
}

/* Without `moves`, it only counts them. */
void plan(long batches, const Nodes *nodes, int64_t *starts, Move *moves, uint16_t *places)
{
  const __m512i lane_numbers = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
  long count = 0;
  for (long b = 0; b < batches; starts[++b] = count)
    for (int i = 0; i < NODES; i++) {
      const __m512i unknowns = _mm512_loadu_si512(nodes[b][i]), blocks = _mm512_srli_epi32(unknowns, 4);
      const __m512i twins = _mm512_conflict_epi32(unknowns);
      for (unsigned left = 0xFFFF, lanes; left; left &= ~lanes, count++) {
        const int32_t block = nodes[b][i][__builtin_ctz(left)] >> 4;
        lanes = _mm512_mask_cmpeq_epi32_mask(left, blocks, _mm512_set1_epi32(block));
        lanes = _mm512_mask_testn_epi32_mask(lanes, twins, _mm512_set1_epi32(left)); /* an unknown moves once at a time */
        if (!moves) continue;
        Move *move = moves + count;
        move->first = 16 * block, move->node = i, move->lanes = lanes, places[count] = 0;
        if (lanes == 0xFFFF && _mm512_cmpeq_epi32_mask(_mm512_and_si512(unknowns, _mm512_set1_epi32(15)), lane_numbers) == 0xFFFF) {
          _mm_storeu_si128((void *)move->order, _mm512_cvtepi32_epi8(_mm512_mullo_epi32(lane_numbers, _mm512_set1_epi32(17))));
          places[count] = 0xFFFF;
          continue;
        }
        memset(move->order, 0, LANES);
        for (unsigned rest = lanes; rest; rest &= rest - 1) {
          const int lane = __builtin_ctz(rest), place = nodes[b][i][lane] & 15;
          move->order[lane] |= place, move->order[place] |= 16 * lane, places[count] |= 1 << place;
        }
      }
    }
}

/* to += the permuted `from`, in the chosen lanes. Masks keep the last block of an array within it. */
INLINE void add_permuted(REAL *to, unsigned to_mask, const REAL *from, unsigned from_mask, __m128i order, unsigned chosen)
{
  if (sizeof(REAL) == 4) {
    const __m512 moved = _mm512_maskz_permutexvar_ps(chosen, _mm512_cvtepu8_epi32(order), _mm512_maskz_loadu_ps(from_mask, from));
    _mm512_mask_storeu_ps(to, to_mask, _mm512_maskz_loadu_ps(to_mask, to) + moved);
    return;
  }
  const __m512d low = _mm512_maskz_loadu_pd(from_mask, from), high = _mm512_maskz_loadu_pd(from_mask >> 8, from + 8);
  UNROLLED for (int half = 0; half < 16; half += 8, order = _mm_srli_si128(order, 8)) {
    const __m512d moved = _mm512_maskz_permutex2var_pd(chosen >> half, low, _mm512_cvtepu8_epi64(order), high);
    _mm512_mask_storeu_pd(to + half, to_mask >> half, _mm512_maskz_loadu_pd(to_mask >> half, to + half) + moved);
  }
}

INLINE void gather(const Layout *layout, long b, const REAL *field, Lanes *restrict local)
{
  for (int i = 0; i < NODES; i++) local[i] = (Lanes){0};
  EACH_MOVE {
    const Move *move = layout->moves + m;
    prefetch(field + move[LOOK_AHEAD].first);
    add_permuted((REAL *)&local[move->node], 0xFFFF, field + move->first, layout->places[m], _mm_loadu_si128((void *)move->order), move->lanes);
  }
}

INLINE void scatter(const Layout *layout, long b, const Lanes *restrict local, REAL *restrict result)
{
  EACH_MOVE {
    const Move *move = layout->moves + m;
    const __m128i order = _mm_srli_epi16(_mm_loadu_si128((void *)move->order), 4);
    prefetch(result + move[LOOK_AHEAD].first);
    if (__builtin_expect(move->first + LANES <= layout->size, 1))
      add_permuted(result + move->first, 0xFFFF, (const REAL *)&local[move->node], 0xFFFF, order, layout->places[m]);
    else
      add_permuted(result + move->first, layout->places[m], (const REAL *)&local[move->node], 0xFFFF, order, layout->places[m]);
  }
}
#else
void plan(long batches, const Nodes *nodes, int64_t *starts, Move *moves, uint16_t *places)
{
  for (long b = 0; b <= batches; b++) starts[b] = b * NODES;
  if (moves) memcpy(moves, nodes, batches * sizeof(Nodes));
}

INLINE void gather(const Layout *layout, long b, const REAL *field, Lanes *restrict local)
{
  for (int i = 0; i < NODES; i++) EACH_LANE local[i][l] = field[layout->moves[b * NODES + i].unknowns[l]];
}

INLINE void scatter(const Layout *layout, long b, const Lanes *restrict local, REAL *restrict result)
{
  for (int i = 0; i < NODES; i++) EACH_LANE result[layout->moves[b * NODES + i].unknowns[l]] += local[i][l];
}
#endif

int move_size(void) { return sizeof(Move); }

/* out[o][r][i] (+)= Σ_c matrix(r, c) in[o][c][i] */
INLINE void contract(const REAL *matrix, int transposed, int rows, int columns, int outer, int inner, int add,
                     const Lanes *restrict in, Lanes *restrict out)
{
  for (int o = 0; o < outer; o++)
    _Pragma("GCC unroll 1") for (int i = 0; i < inner; i++)
      UNROLLED for (int r = 0; r < rows; r++) {
        Lanes sum = add ? out[(o * rows + r) * inner + i] : (Lanes){0};
        UNROLLED for (int c = 0; c < columns; c++)
          sum += matrix[transposed ? c * rows + r : r * columns + c] * in[(o * columns + c) * inner + i];
        out[(o * rows + r) * inner + i] = sum;
      }
}

INLINE void times_metric(const Metric metric, int count, const REAL *scales, Lanes (*restrict g)[count])
{
  for (int q = 0; q < count; q++) {
    const Stored *m = metric[q % METRIC_POINTS];
    Lanes flux[DIM];
    UNROLLED for (int a = 0; a < DIM; a++) {
      flux[a] = m[a] * g[a][q];
      UNROLLED for (int b = 0; b < DIM; b++)
        if (COMPONENTS > DIM && a != b) flux[a] += m[(DIM + a + b - 1) % COMPONENTS] * g[b][q];
    }
    UNROLLED for (int a = 0; a < DIM; a++) g[a][q] = scales ? scales[q] * flux[a] : flux[a];
  }
}

#ifdef BASIS
static const REAL basis[POINTS][NODES] = BASIS, gradients[DIM * SLOPE_COUNT][NODES] = GRADIENTS;

INLINE void dense(const REAL *matrix, int transposed, int rows, int columns, int add, const Lanes *restrict in,
                  Lanes *restrict out)
{
  enum { BLOCK = 4 }; /* independent sums, to hide the latency of each */
  for (int r = 0; r < rows; r += BLOCK) {
    Lanes sums[BLOCK] = {{0}};
    _Pragma("GCC unroll 4") for (int c = 0; c < columns; c++)
      UNROLLED for (int k = 0; k < BLOCK; k++) {
        const int row = r + k < rows ? r + k : r;
        sums[k] += matrix[transposed ? c * rows + row : row * columns + c] * in[c];
      }
    UNROLLED for (int k = 0; k < BLOCK; k++)
      if (r + k < rows) out[r + k] = add ? out[r + k] + sums[k] : sums[k];
  }
}

INLINE void to_points(const Lanes *restrict local, Lanes *restrict values) { dense(*basis, 0, POINTS, NODES, 0, local, values); }
INLINE void to_nodes(const Lanes *restrict values, Lanes *restrict local) { dense(*basis, 1, NODES, POINTS, 0, values, local); }

INLINE void diffuse(const Metric metric, const Lanes *restrict local, Lanes *restrict out)
{
  Lanes g[DIM][SLOPE_COUNT];
  dense(*gradients, 0, DIM * SLOPE_COUNT, NODES, 0, local, *g);
  times_metric(metric, SLOPE_COUNT, 0, g);
  dense(*gradients, 1, NODES, DIM * SLOPE_COUNT, 0, *g, out);
}
#else
enum { N = LINE_NODES, Q = LINE_POINTS, DEEP = DIM == 3 };
static const REAL weights[POINTS] = WEIGHTS;
static const REAL line_basis[Q][N] = LINE_BASIS, line_slopes[Q][Q] = LINE_SLOPES, line_stiffness[Q][Q] = LINE_STIFFNESS;

INLINE void resample(int transposed, int to, int from, const Lanes *restrict in, Lanes *restrict out)
{
  Lanes first[POINTS], second[POINTS];
  contract(*line_basis, transposed, to, from, DEEP ? from * from : from, 1, 0, in, first);
  contract(*line_basis, transposed, to, from, DEEP ? from : 1, to, 0, first, DEEP ? second : out);
  if (DEEP) contract(*line_basis, transposed, to, from, 1, to * to, 0, second, out);
}

INLINE void to_points(const Lanes *restrict local, Lanes *restrict values) { resample(0, Q, N, local, values); }
INLINE void to_nodes(const Lanes *restrict values, Lanes *restrict local) { resample(1, N, Q, values, local); }

/* From values at the points to the stiffness term tested there. */
INLINE void diffuse(const Metric metric, const Lanes *restrict values, Lanes *restrict out)
{
  const int outer[] = {1, Q, Q * Q}, inner[] = {POINTS / Q, POINTS / Q / Q, 1};
  if (COMPONENTS == DIM && METRIC_POINTS == 1) { /* the directions do not mix, so one product each is enough */
    UNROLLED for (int a = 0; a < DIM; a++)
      for (int o = 0; o < outer[a]; o++)
        _Pragma("GCC unroll 1") for (int i = 0; i < inner[a]; i++) {
          const int first = o * Q * inner[a] + i;
          Lanes line[Q];
          UNROLLED for (int c = 0; c < Q; c++) line[c] = metric[0][a] * values[first + c * inner[a]];
          UNROLLED for (int r = 0; r < Q; r++) {
            const int q = first + r * inner[a];
            Lanes sum = a ? out[q] : (Lanes){0};
            UNROLLED for (int c = 0; c < Q; c++) sum += line_stiffness[r][c] * line[c];
            out[q] = a == DIM - 1 ? weights[q] * sum : sum;
          }
        }
    return;
  }
  Lanes g[DIM][POINTS];
  UNROLLED for (int a = 0; a < DIM; a++) contract(*line_slopes, 0, Q, Q, outer[a], inner[a], 0, values, g[a]);
  times_metric(metric, POINTS, weights, g);
  UNROLLED for (int a = 0; a < DIM; a++) contract(*line_slopes, 1, Q, Q, outer[a], inner[a], a > 0, g[a], out);
}
#endif

/* result += a(field, φ) + (slopes field, φ), and *form = the same with φ = field. Slopes are NULL or carry the weights.
   So do `loads`, which take the place of slopes × field, and spoil the form. */
void apply(const Layout *layout, const Metric *metrics, const Stored (*slopes)[POINTS], const Stored (*loads)[POINTS],
           const REAL *field, REAL *result, double *form)
{
#ifdef __SSE2__
  const unsigned control = _mm_getcsr();
  _mm_setcsr(control | 0x8040); /* tails decay into denormal numbers, which are very slow */
#endif
  long double total = 0; /* steps near a steady state change the energy in its last digits */
  EACH_BATCH {
    Lanes local[NODES], out[NODES], sum = {0};
    gather(layout, b, field, local);
    const Lanes level = local[0]; /* taken off, so that rounding gives a constant no gradient */
    for (int i = 0; i < NODES; i++) local[i] -= level;
#if COLLOCATED
    diffuse(metrics[b], local, out);
#else
    Lanes values[POINTS], tested[POINTS];
#ifdef BASIS
    diffuse(metrics[b], local, out);
    if (slopes) to_points(local, values);
    for (int q = 0; slopes && q < POINTS; q++) tested[q] = slopes[b][q] * (values[q] + level), sum += tested[q] * level;
    for (int q = 0; loads && q < POINTS; q++) tested[q] = loads[b][q];
    if (slopes || loads) dense(*basis, 1, NODES, POINTS, 1, tested, out);
#else
    to_points(local, values);
    diffuse(metrics[b], values, tested);
    for (int q = 0; slopes && q < POINTS; q++) {
      const Lanes term = slopes[b][q] * (values[q] + level);
      tested[q] += term;
      sum += term * level;
    }
    for (int q = 0; loads && q < POINTS; q++) tested[q] += loads[b][q];
    to_nodes(tested, out);
#endif
#endif
    Lanes other = {0};
    for (int i = 0; i + 1 < NODES; i += 2) sum += local[i] * out[i], other += local[i + 1] * out[i + 1];
    sum += other + (REAL)(NODES % 2) * local[NODES - 1] * out[NODES - 1];
    scatter(layout, b, out, result);
    double across = 0;
    _Pragma("omp simd reduction(+ : across)") EACH_LANE across += sum[l];
    total += across;
  }
  *form = total;
#ifdef __SSE2__
  _mm_setcsr(control);
#endif
}

#if !COLLOCATED
void interpolate(const Layout *layout, const REAL *field, Stored (*stored)[POINTS])
{
  EACH_BATCH {
    Lanes local[NODES], values[POINTS];
    gather(layout, b, field, local);
    to_points(local, values);
    memcpy(stored[b], values, sizeof values);
  }
}

void add_tested(const Layout *layout, const Stored (*stored)[POINTS], REAL *result)
{
  EACH_BATCH {
    Lanes local[NODES], values[POINTS];
    memcpy(values, stored[b], sizeof values);
    to_nodes(values, local);
    scatter(layout, b, local, result);
  }
}
#endif

/* result += Σ_k factors[k] table[k] in each cell: diagonals, and the lumped mass. */
void add_combination(const Layout *layout, long count, const Stored *factors, const REAL (*table)[NODES],
                     REAL *result)
{
  EACH_BATCH {
    Lanes local[NODES];
    memset(local, 0, sizeof local);
    for (long k = 0; k < count; k++)
      for (int i = 0; i < NODES; i++) local[i] += table[k][i] * factors[b * count + k];
    scatter(layout, b, local, result);
  }
}

/* result = scales times a field of lower degree, summed over the cells. `table` has its basis at our nodes. */
void prolong(const Layout *layout, long count, const int32_t (*coarse_nodes)[LANES], const REAL (*table)[NODES],
             const REAL *scales, const double *coarse, REAL *restrict result)
{
  memset(result, 0, layout->size * sizeof(REAL));
  EACH_BATCH {
    Lanes local[NODES], given[count];
    for (long k = 0; k < count; k++) EACH_LANE given[k][l] = coarse_nodes[b * count + k][l] < 0 ? 0 : coarse[coarse_nodes[b * count + k][l]];
    for (int i = 0; i < NODES; i++) {
      Lanes sum = {0};
      for (long k = 0; k < count; k++) sum += table[k][i] * given[k];
      local[i] = sum;
    }
    scatter(layout, b, local, result);
  }
  for (long i = 0; i < layout->size; i++) result[i] *= scales[i];
}

/* Its transpose, added to `coarse`. `scaled` is for work. */
void add_restricted(const Layout *layout, long count, const int32_t (*coarse_nodes)[LANES], const REAL (*table)[NODES],
                    const REAL *scales, long owned, REAL *restrict scaled, const REAL *fine, double *restrict coarse)
{
  for (long i = 0; i < owned; i++) scaled[i] = scales[i] * fine[i];
  EACH_BATCH {
    Lanes local[NODES];
    gather(layout, b, scaled, local);
    for (long k = 0; k < count; k += 2) { /* two sums at a time hide the latency of each */
      Lanes sums[2] = {{0}};
      for (int i = 0; i < NODES; i++) sums[0] += table[k][i] * local[i], sums[1] += table[(k + 1) % count][i] * local[i];
      for (long j = 0; j < 2 && k + j < count; j++)
        EACH_LANE if (coarse_nodes[b * count + k + j][l] >= 0) coarse[coarse_nodes[b * count + k + j][l]] += sums[j][l];
    }
  }
}

void ranges(const Layout *layout, const REAL *field, REAL (*restrict lows)[LANES], REAL (*restrict highs)[LANES])
{
  EACH_BATCH {
    Lanes local[NODES];
    gather(layout, b, field, local);
    const REAL(*values)[LANES] = (const void *)local;
    REAL low[LANES], high[LANES];
    EACH_LANE low[l] = high[l] = values[0][l];
    for (int i = 1; i < NODES; i++) _Pragma("omp simd") EACH_LANE {
        low[l] = values[i][l] < low[l] ? values[i][l] : low[l];
        high[l] = values[i][l] > high[l] ? values[i][l] : high[l];
      }
    memcpy(lows[b], low, sizeof low);
    memcpy(highs[b], high, sizeof high);
  }
}
