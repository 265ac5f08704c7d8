/* Tiles, and the Laplacian on them, in the compiler's portable vectors.

   Macros: DIM; REAL, and WHOLE for an integer of its size; LANES in a vector, which is 4, 8 or 16.
   A tile's last axis runs fastest, so a vector is one, two or four rows of it. */
#include <stdint.h>
#include <string.h>
#include <tgmath.h>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define EACH_VECTOR UNROLLED for (int k = 0; k < VECTORS; k++)

enum { SIDE = 4, FACES = 2 * DIM, NODES = DIM == 3 ? 64 : 16, VECTORS = NODES / LANES };
enum { ROWS = LANES / SIDE, IN_A_PLANE = SIDE / ROWS };
typedef REAL Lanes __attribute__((vector_size(sizeof(REAL) * LANES), aligned(sizeof(REAL)), may_alias));
typedef WHOLE Order __attribute__((vector_size(sizeof(REAL) * LANES)));
typedef double Sums __attribute__((vector_size(sizeof(double) * LANES)));
typedef union {
  Lanes vectors[VECTORS];
  REAL nodes[NODES];
} Tile;

/* See halo.py. */
typedef struct {
  long pieces, cells, ghosts, walls, opens;
  const int32_t *starts, (*links)[FACES], *wall_faces, *open_faces;
} Layout;

/* Tails decay into denormal numbers, which are very slow on x86. 0x8040 sets flush-to-zero and denormals-are-zero. */
#ifdef __SSE2__
#define FLUSH_DENORMALS const unsigned control = _mm_getcsr(); _mm_setcsr(control | 0x8040)
#define KEEP_DENORMALS _mm_setcsr(control)
#else
#define FLUSH_DENORMALS
#define KEEP_DENORMALS
#endif

INLINE int stride_of(int face) { return NODES >> 2 * (face / 2 + 1); }

/* The node in the i-th row of those that cross a face, `depth` nodes behind it. */
INLINE int behind(int face, int i, int depth)
{
  const int stride = stride_of(face);
  return (i & -stride) * SIDE + (i & (stride - 1)) + (face % 2 ? SIDE - 1 - depth : depth) * stride;
}

/* The tile across a piece's face, which is among `tiles` or in the halo. */
INLINE const Tile *across(const Layout *layout, const Tile *tiles, const Tile *halo, long piece, int face)
{
  const long link = layout->links[piece][face];
  return (const Tile *)((link < layout->pieces ? (uintptr_t)tiles : (uintptr_t)halo - layout->pieces * sizeof(Tile)) + link * sizeof(Tile));
}

/* Prefetches the tiles of a later piece. A large band does not fit the caches, and the hardware's prefetcher follows
   neither so many streams nor the links. The first of `vectors` is also read across faces, so its tiles across the high
   faces, which have not been visited yet, are fetched too. */
INLINE void prefetch_ahead(const Layout *layout, long piece, int count, const Tile *const vectors[count])
{
  enum { AHEAD = 2048 / sizeof(Tile), LINE = 64, IN_THE_CACHE = (1 << 19) / sizeof(Tile) };
  if (layout->pieces < IN_THE_CACHE) return;
  const long ahead = piece + AHEAD < layout->pieces ? piece + AHEAD : piece;
  UNROLLED for (unsigned byte = 0; byte < sizeof(Tile); byte += LINE) {
    UNROLLED for (int vector = 0; vector < count; vector++) __builtin_prefetch((const char *)(vectors[vector] + ahead) + byte);
    UNROLLED for (int face = 1; face < FACES; face += 2) __builtin_prefetch((const char *)(vectors[0] + layout->links[ahead][face]) + byte);
  }
}

/* Puts the mirror image of each tile at a wall into the halo, which gives the wall no flux. */
static void mirror_walls(const Layout *layout, const Tile *tiles, Tile *halo)
{
  for (long wall = 0; wall < layout->walls; wall++) {
    const int flip = (SIDE - 1) * stride_of(layout->wall_faces[wall] % FACES);
    const Tile *own = tiles + layout->wall_faces[wall] / FACES;
    for (int i = 0; i < NODES; i++) halo[layout->ghosts + wall].nodes[i] = own->nodes[i ^ flip];
  }
}

/* Lanes from `first`, or from `second` where the order is LANES or more. Orders are known when compiling. */
INLINE Lanes shuffled(Lanes first, Lanes second, Order order)
{
#ifdef __clang__
  Lanes result;
  UNROLLED for (int l = 0; l < LANES; l++) result[l] = order[l] < LANES ? first[order[l] % LANES] : second[order[l] % LANES];
  return result;
#else
  return __builtin_shuffle(first, second, order);
#endif
}

#if LANES == 4
static const Order lane = {0, 1, 2, 3};
#elif LANES == 8
static const Order lane = {0, 1, 2, 3, 4, 5, 6, 7};
#else
static const Order lane = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
#endif

/* Each row of `first` followed by that of `second`, from the node `shift` on. */
INLINE Lanes along_rows(Lanes first, Lanes second, int shift)
{
  const Order node = (lane & 3) + shift;
  return shuffled(first, second, (lane & ~3) + (node & 3) + (node >> 2) * LANES);
}

/* The vector that starts at this row of three planes, laid end to end. */
INLINE Lanes across_rows(const Lanes *const planes[3], int row)
{
  const int first = row / ROWS, second = first + (row % ROWS > 0);
  const Lanes lower = planes[first / IN_A_PLANE][first % IN_A_PLANE], upper = planes[second / IN_A_PLANE][second % IN_A_PLANE];
  return shuffled(lower, upper, lane + row % ROWS * SIDE);
}

/* 5040 times the weights of the second difference. As whole numbers, they leave no rounding error in a flat well. */
static const REAL differences[SIDE + 1] = {-14350, 8064, -1008, 128, -9};

/* The k-th vector of Σ scale × 5040 × the second difference, over the directions. */
INLINE Lanes laplacian(const Tile *own, const Tile *const beside[FACES], const REAL scales[DIM], int k)
{
  const Lanes middle = own->vectors[k];
  const int plane = k / IN_A_PLANE * IN_A_PLANE, row = SIDE + k % IN_A_PLANE * ROWS;
  const Lanes *const planes[3] = {beside[FACES - 4]->vectors + plane, own->vectors + plane, beside[FACES - 3]->vectors + plane};
  const Lanes left = beside[FACES - 2]->vectors[k], right = beside[FACES - 1]->vectors[k];
  Lanes sums[3] = {differences[0] * middle, differences[0] * middle, differences[0] * middle};
  UNROLLED for (int d = 1; d <= SIDE; d++) {
    sums[DIM - 1] += differences[d] * (along_rows(left, middle, SIDE - d) + along_rows(middle, right, d));
    sums[DIM - 2] += differences[d] * (across_rows(planes, row - d) + across_rows(planes, row + d));
    if (DIM == 3) {
      const int low = k - d * IN_A_PLANE, high = k + d * IN_A_PLANE;
      const Lanes below = (low < 0 ? beside[0] : own)->vectors[low & (VECTORS - 1)];
      sums[0] += differences[d] * (below + (high >= VECTORS ? beside[1] : own)->vectors[high & (VECTORS - 1)]);
    }
  }
  Lanes total = scales[0] * sums[0];
  UNROLLED for (int axis = 1; axis < DIM; axis++) total += scales[axis] * sums[axis];
  return total;
}

/* Σ u × `laplacian` over the resting nodes. They have no tiles, but those near an open face feel the field behind it. */
static double resting_form(const Layout *layout, const Tile *tiles, const Tile *halo, const REAL scales[DIM])
{
  static const double reaching_out[SIDE] = {7175, -889, 119, -9}; /* the sums of the weights beyond each depth */
  double total = 0;
  for (long open = 0; open < layout->opens; open++) {
    const int piece = layout->open_faces[open] / FACES, face = layout->open_faces[open] % FACES;
    const REAL well = across(layout, tiles, halo, piece, face)->nodes[0];
    if (well == 0) continue;
    const int shift = __builtin_ctz(stride_of(face)), flip = face % 2 * (SIDE - 1);
    double sum = 0;
    UNROLLED for (int depth = 0; depth < SIDE; depth++) {
      REAL layer = 0;
      UNROLLED for (int i = 0; i < NODES / SIDE; i++) layer += tiles[piece].nodes[behind(face & ~1, i, 0) + ((depth ^ flip) << shift)] - well;
      sum += reaching_out[depth] * layer;
    }
    total += (double)scales[face / 2] * well * sum;
  }
  return total;
}

INLINE Lanes larger(Lanes a, Lanes b)
{
  const Order is_first = a > b;
  return (Lanes)(((Order)a & is_first) | ((Order)b & ~is_first));
}

INLINE Lanes absolute(Lanes a) { return (Lanes)((Order)a & ~(Order)(-(Lanes){0})); }

INLINE REAL largest(Lanes a)
{
  UNROLLED for (int distance = LANES / 2; distance; distance /= 2) a = larger(a, shuffled(a, a, lane ^ distance));
  return a[0];
}

INLINE double total_of(const Sums *sums)
{
  double total = 0;
  for (int l = 0; l < LANES; l++) total += (*sums)[l];
  return total;
}
