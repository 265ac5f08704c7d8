/* What unequal grains add at the nodes of a cell. See `PairTerms` in model/allen_cahn.py. */

typedef struct {
  Tile mean_density;    /* of the stored energies, by η² */
  Tile inverse_squares; /* 1/Σ η² of the grains, times their share beside a particle */
} CellPairs;

typedef struct {
  Tile repulsion; /* Σ (γ − 3/2) η² over the other fields */
  Tile drag;      /* Σ η² over Σ σ m η², both over the other grains; until the piece's turn, part of the second sum */
} PiecePairs;

/* Sets the terms of a cell and its pieces. Returns the row of the table after this cell's. */
INLINE const REAL *cell_pairs(long count, const Tile *field, const REAL *densities, const REAL *row, const Tile *squares,
                              PiecePairs *restrict pieces, CellPairs *restrict cell)
{
  const Lanes zero = {0};
  /* The other grains' η² are added up afresh, since Σ η² less a grain's own would round its neighbours' tails away. */
  Tile of_earlier, stored = {0}, particle = {0}, particle_squares = {0};
  int has_particle = 0;
  EACH_VECTOR of_earlier.vectors[k] = zero + PLAIN_WEIGHT;
  for (long a = 0; a < count; a++) EACH_VECTOR pieces[a].repulsion.vectors[k] = zero, pieces[a].drag.vectors[k] = zero + PLAIN_WEIGHT;
  for (long a = 0; a < count; a++) {
    Tile own, repulsion = pieces[a].repulsion, mobilities = pieces[a].drag, weights = of_earlier;
    EACH_VECTOR own.vectors[k] = field[a].vectors[k] * field[a].vectors[k] + LEAST_WEIGHT;
    for (long b = a + 1; b < count; b++, row += 2) EACH_VECTOR {
      const Lanes other = field[b].vectors[k] * field[b].vectors[k] + LEAST_WEIGHT;
      repulsion.vectors[k] += row[0] * other;
      pieces[b].repulsion.vectors[k] += row[0] * own.vectors[k];
      if (IS_PARTICLE(densities[a] + densities[b])) continue; /* its surface lends no mobility to the boundaries */
      weights.vectors[k] += other;
      mobilities.vectors[k] += row[1] * other;
      pieces[b].drag.vectors[k] += row[1] * own.vectors[k];
    }
    pieces[a].repulsion = repulsion;
    if (IS_PARTICLE(densities[a]))
      EACH_VECTOR pieces[a].drag.vectors[k] = zero + 1;
    else
      EACH_VECTOR pieces[a].drag.vectors[k] = weights.vectors[k] / mobilities.vectors[k], of_earlier.vectors[k] += own.vectors[k];
    if (HAS_STORED_ENERGY && IS_PARTICLE(densities[a])) {
      has_particle = 1;
      EACH_VECTOR particle.vectors[k] += field[a].vectors[k], particle_squares.vectors[k] += own.vectors[k];
    } else if (HAS_STORED_ENERGY)
      EACH_VECTOR stored.vectors[k] += densities[a] * own.vectors[k];
  }
  EACH_VECTOR {
    const Lanes grain_squares = squares->vectors[k] - (1 - LEAST_SQUARES) * particle_squares.vectors[k];
    cell->inverse_squares.vectors[k] = 1 / larger(grain_squares, zero + LEAST_SQUARES / 2);
    cell->mean_density.vectors[k] = stored.vectors[k] * cell->inverse_squares.vectors[k];
    if (has_particle) cell->inverse_squares.vectors[k] *= GRAINS_SHARE(particle.vectors[k]);
  }
  return row;
}

/* For the k-th vector of a piece. The coupling is left at 0, so that the curvature is the Jacobian's own diagonal. */
INLINE void piece_pairs(const CellPairs *cell, const PiecePairs *piece, REAL density, int k, Lanes pairs[PAIR_TERMS])
{
  pairs[PAIR_FORCE] = 2 * piece->repulsion.vectors[k];
  pairs[PAIR_DENSITY] = piece->repulsion.vectors[k] / 2;
  pairs[PAIR_DRAG] = piece->drag.vectors[k];
  pairs[PAIR_COUPLING] = (Lanes){0};
  if (HAS_STORED_ENERGY && !IS_PARTICLE(density)) {
    pairs[PAIR_FORCE] += 2 * (density - cell->mean_density.vectors[k]) * cell->inverse_squares.vectors[k];
    pairs[PAIR_DENSITY] += density * cell->inverse_squares.vectors[k];
  }
}
