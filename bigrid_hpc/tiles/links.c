/* Finds each piece's neighbours. Cells are named by their positions on the curve; see grids/curve.py. Macro: DIM. */
#include <stdint.h>

enum { FACES = 2 * DIM, WALL = -1, NO_CELL = -2, NO_FIELD = -3 };
typedef struct {
  int64_t mask, last, is_periodic;
} Axis;

/* The position of the cell across a face, or WALL. */
static inline int64_t beyond(const Axis *axes, int64_t position, int face)
{
  const Axis axis = axes[face / 2];
  const int64_t own = position & axis.mask, rest = position - own;
  if (face % 2) return own != axis.last ? rest + (((own | ~axis.mask) + 1) & axis.mask) : axis.is_periodic ? rest : WALL;
  return own ? rest + ((own - 1) & axis.mask) : axis.is_periodic ? rest + axis.last : WALL;
}

/* Lists the cells with a neighbour outside the positions from `first` to before `end`, each with that neighbour. */
int bordering(const Axis *axes, long cells, const int64_t *positions, long first, long end, int64_t (*pairs)[2])
{
  int count = 0;
  for (long cell = 0; cell < cells; cell++)
    for (int face = 0; face < FACES; face++) {
      const int64_t other = beyond(axes, positions[cell], face);
      if (other != WALL && (other < first || other >= end)) pairs[count][0] = cell, pairs[count++][1] = other;
    }
  return count;
}

/* A position's first slot in the hash table, by Fibonacci hashing. The last four bits are added unhashed, so that
   neighbouring cells share a cache line. */
static inline uint64_t slot_of(uint64_t position, long bits)
{
  return ((position >> 4) * 0x9E3779B97F4A7C15u >> (64 - bits)) + (position & 15);
}

/* For each piece of the first `own` cells and each face: the same field's piece there, or why there is none.
   Each cell's fields rise. `table` has 2^bits zeros. Returns how many links are missing, and lists them. */
int link_pieces(const Axis *axes, long own, long cells, const int64_t *positions, const int32_t *starts,
                const int64_t *fields, long bits, int32_t *table, int32_t (*links)[FACES], int32_t *missing)
{
  const uint64_t mask = ((uint64_t)1 << bits) - 1;
  for (long cell = 0; cell < cells; cell++) {
    uint64_t slot = slot_of(positions[cell], bits) & mask;
    while (table[slot]) slot = (slot + 17) & mask;
    table[slot] = cell + 1;
  }
  int count = 0;
  for (long cell = 0; cell < own; cell++)
    _Pragma("GCC unroll 6") for (int face = 0; face < FACES; face++) {
      const int64_t position = beyond(axes, positions[cell], face);
      uint64_t slot = slot_of(position, bits) & mask;
      while (table[slot] && positions[table[slot] - 1] != position) slot = (slot + 17) & mask;
      const int32_t other = table[slot] - 1, reason = position == WALL ? WALL : other < 0 ? NO_CELL : NO_FIELD;
      const int32_t first = other < 0 ? 0 : starts[other], end = other < 0 ? 0 : starts[other + 1];
      for (int32_t piece = starts[cell]; piece < starts[cell + 1]; piece++) {
        int32_t link = reason;
        for (int32_t rival = first; rival < end; rival++) link = fields[rival] == fields[piece] ? rival : link;
        links[piece][face] = link;
        missing[count] = piece * FACES + face;
        count += link < 0;
      }
    }
  return count;
}
