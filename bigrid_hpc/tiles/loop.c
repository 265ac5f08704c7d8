/* Passes over tiles that need no physics: the stiffness product, and how far each piece is from a well. */
#include "tiles.h"

/* result += a(field, φ). forms[0] becomes the part of a(field, field) on the tiles' nodes. */
void apply(const Layout *given, const REAL *given_scales, const Tile *field, Tile *halo, Tile *restrict result, double *forms)
{
  FLUSH_DENORMALS;
  const Layout layout = *given;
  REAL scales[DIM];
  memcpy(scales, given_scales, sizeof scales);
  mirror_walls(&layout, field, halo);
  Sums sums = {0};
  for (long piece = 0; piece < layout.pieces; piece++) {
    const Tile *beside[FACES];
    UNROLLED for (int face = 0; face < FACES; face++) beside[face] = across(&layout, field, halo, piece, face);
    Lanes sum = {0};
    EACH_VECTOR {
      const Lanes term = laplacian(field + piece, beside, scales, k);
      result[piece].vectors[k] -= term;
      sum -= term * field[piece].vectors[k];
    }
    sums += __builtin_convertvector(sum, Sums);
  }
  forms[0] = total_of(&sums);
  KEEP_DENORMALS;
}

/* forms[1] becomes the part of a(field, field) on the resting nodes. */
void form_at_rest(const Layout *layout, const REAL *scales, const Tile *field, const Tile *halo, double *forms)
{
  forms[1] = -resting_form(layout, field, halo, scales);
}

/* The largest distance from a well among the nodes next to a face. */
INLINE REAL distance_at(const Tile *tile, int face, REAL well)
{
  const int shift = __builtin_ctz(stride_of(face));
  Lanes peak = {0};
  EACH_VECTOR {
    const Order is_at_face = (((lane + k * LANES) >> shift) & 3) == face % 2 * (SIDE - 1);
    peak = larger(peak, (Lanes)((Order)absolute(tile->vectors[k] - well) & is_at_face));
  }
  return largest(peak);
}

typedef struct {
  double value;
  double cold;   /* a piece within this distance is in the well, */
  double waking; /* unless a neighbour's nodes next to it are further than this */
} Well;

/* Sets each piece's range of values, and in `found` the index of the well that it is in, or −1. For each open face,
   `tails` is the largest distance of the nodes next to it from the well beyond, divided by `waking`. */
void read_tiles(const Layout *given, const Tile *field, const Tile *halo, long well_count, const Well *wells,
                double *restrict lows, double *restrict highs, int32_t *restrict found, double *restrict tails)
{
  const Layout layout = *given;
  const long first_mirror = layout.pieces + layout.ghosts, first_well = first_mirror + layout.walls;
  for (long piece = 0; piece < layout.pieces; piece++) {
    prefetch_ahead(&layout, piece, 1, &field);
    Lanes below = -field[piece].vectors[0], above = -below;
    EACH_VECTOR below = larger(below, -field[piece].vectors[k]), above = larger(above, field[piece].vectors[k]);
    const double low = lows[piece] = -largest(below), high = highs[piece] = largest(above);
    int32_t index = -1;
    for (int w = 0; w < well_count; w++)
      index = (high - wells[w].value <= wells[w].cold) & (wells[w].value - low <= wells[w].cold) ? w : index;
    for (int face = 0; face < FACES && index >= 0; face++)
      if (layout.links[piece][face] < first_mirror &&
          distance_at(across(&layout, field, halo, piece, face), face ^ 1, wells[index].value) > wells[index].waking)
        index = -1;
    found[piece] = index;
  }
  for (long open = 0; open < layout.opens; open++) {
    const int piece = layout.open_faces[open] / FACES, face = layout.open_faces[open] % FACES;
    if (DIM == 3 && open + 8 < layout.opens) EACH_VECTOR __builtin_prefetch(field[layout.open_faces[open + 8] / FACES].vectors + k);
    const Well well = wells[layout.links[piece][face] - first_well];
    tails[open] = distance_at(field + piece, face, well.value) / well.waking;
    if (tails[open] > 1) found[piece] = -1;
  }
}

/* Fills a new band's tiles. Each copies the old tile `source` or, if that is negative, is flat at the well −1 − source. */
void carry(long count, const int64_t *sources, const Tile *old, const double *wells, Tile *restrict tiles)
{
  for (long piece = 0; piece < count; piece++)
    if (sources[piece] >= 0)
      EACH_VECTOR tiles[piece].vectors[k] = old[sources[piece]].vectors[k];
    else
      EACH_VECTOR tiles[piece].vectors[k] = (Lanes){0} + (REAL)wells[-1 - sources[piece]];
}
