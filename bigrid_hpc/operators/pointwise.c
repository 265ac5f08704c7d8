/* The physics at the points.

   Macros: DENSITY, FORCE, CURVATURE, MULTIPLIED and its SLOPE, of the value u and the sum of squares s; DRAG, the
   nominal mobility over the local one; SOURCE. They read the point i of the arrays that COEFFICIENTS declares.
   SECANT_COUNT, SECANT_POINTS and SECANT_WEIGHTS integrate along a step. */
#include <math.h>
#include <stdint.h>

#define REAL double
#define INLINE static inline __attribute__((always_inline))
#include "formulas.h"

/* With UNEQUAL grains, `pair_terms` has filled `pairs`. */
#define PAIR(term) pairs[term * count + i]

typedef struct {
  double inertia, tau, inertia_lag, tau_lag, strength, source, multiplier, constant, from, to;
} Factors;

static const double secant_points[] = SECANT_POINTS, secant_weights[] = SECANT_WEIGHTS;

INLINE void residual_by(int samples, long count, const double *const *coefficients, Factors f, const double *weights,
                        const double *old, const double *increment, const double *lag, const double *squares,
                        const double *pairs, const double *constant, double *restrict result, double *restrict slopes)
{
  COEFFICIENTS
#pragma omp simd
  for (long i = 0; i < count; i++) {
    const double drag = DRAG, mass = f.inertia * drag + f.tau;
    double value = mass * increment[i] - (f.inertia_lag * drag + f.tau_lag) * lag[i] - f.source * (SOURCE), slope = mass;
#pragma GCC unroll 12
    for (int k = 0; k < samples; k++) {
      const double along = f.from + secant_points[k] * (f.to - f.from), share = samples > 1 ? secant_weights[k] : 1;
      const double v = old[i] + along * increment[i];
      value += share * (f.strength * WHOLE_FORCE(v, squares[i]) - f.multiplier * MULTIPLIED(v, 0));
      slope += share * along * (f.strength * SLOPE_OF_FORCE(v, squares[i]) - f.multiplier * SLOPE(v, 0));
    }
    result[i] = weights[i] * value + f.constant * constant[i];
    slopes[i] = weights[i] * slope;
  }
}

/* The weighted terms without derivatives, with the force averaged from u + from d to u + to d; and their slopes in d. */
void residual(long count, const double *const *coefficients, const Factors *f, const double *weights, const double *old,
              const double *increment, const double *lag, const double *squares, const double *pairs,
              const double *constant, double *result, double *slopes)
{
  if (f->from == f->to)
    residual_by(1, count, coefficients, *f, weights, old, increment, lag, squares, pairs, constant, result, slopes);
  else
    residual_by(SECANT_COUNT, count, coefficients, *f, weights, old, increment, lag, squares, pairs, constant, result, slopes);
}

/* What the multiplier multiplies, at u + along d and with the weights. */
void multiplied(long count, const double *const *coefficients, const double *weights, const double *old,
                const double *increment, double along, double *restrict result)
{
  COEFFICIENTS
  for (long i = 0; i < count; i++) {
    const double v = old[i] + along * increment[i];
    result[i] = weights[i] * MULTIPLIED(v, 0);
  }
}

/* With v = u + d, the integrals of F(v), v, drag d² and (f(v) − f(u)) d. */
void step_sums(long count, const double *const *coefficients, const double *weights, const double *old,
            const double *increment, const double *old_squares, const double *squares, const double *old_pairs,
            const double *pairs, double *integrals)
{
  COEFFICIENTS
  long double totals[4] = {0}; /* steps near a steady state change the energy in its last digits */
  for (long first = 0; first < count; first += 512) {
    double energy = 0, total = 0, size = 0, work = 0;
    const long end = first + 512 < count ? first + 512 : count;
#pragma omp simd reduction(+ : energy, total, size, work)
    for (long i = first; i < end; i++) {
      const double u = old[i], d = increment[i], v = u + d;
      energy += weights[i] * WHOLE_DENSITY(v, squares[i]);
      total += weights[i] * v;
      size += weights[i] * (DRAG) * d * d;
      const double force = WHOLE_FORCE(v, squares[i]);
      {
        const double *pairs = old_pairs;
        work += weights[i] * d * (force - WHOLE_FORCE(u, old_squares[i]));
      }
    }
    totals[0] += energy, totals[1] += total, totals[2] += size, totals[3] += work;
  }
  for (int k = 0; k < 4; k++) integrals[k] = totals[k];
}

/* At each point, Σ (u + along d)² over the points of its site. */
void site_squares(long count, const int32_t *sites, const double *old, const double *increment, double along,
                  long site_count, double *restrict by_site, double *restrict squares)
{
  for (long s = 0; s < site_count; s++) by_site[s] = 0;
  for (long i = 0; i < count; i++) by_site[sites[i]] += (old[i] + along * increment[i]) * (old[i] + along * increment[i]);
  for (long i = 0; i < count; i++) squares[i] = by_site[sites[i]];
}

/* The `PairTerms` of u + along d. `points` lists each site's from its start, and `rows` has γ − 3/2 and σ m for each
   of them with each later one. */
void pair_terms(long count, long site_count, const int64_t *starts, const int64_t *points, const double *densities,
                const double (*rows)[2], const double *old, const double *increment, double along, double *restrict pairs)
{
  for (long site = 0; site < site_count; site++) {
    const long first = starts[site], size = starts[site + 1] - first;
    double squares[size], repulsions[size], weights[size], mobilities[size], total = 0, stored = 0, particle = 0;
    for (long a = 0; a < size; a++) {
      const double v = old[points[first + a]] + along * increment[points[first + a]];
      squares[a] = v * v + LEAST_WEIGHT, repulsions[a] = 0, weights[a] = mobilities[a] = PLAIN_WEIGHT;
      if (IS_PARTICLE(densities[first + a]))
        total += LEAST_SQUARES * squares[a], particle += v;
      else
        total += squares[a], stored += densities[first + a] * squares[a];
    }
    double pair_weights = PLAIN_WEIGHT, gamma = 0;
    for (long a = 0; a < size; a++)
      for (long b = a + 1; b < size; b++, rows++) {
        const double weight = squares[a] * squares[b];
        repulsions[a] += (*rows)[0] * squares[b], repulsions[b] += (*rows)[0] * squares[a];
        pair_weights += weight, gamma += (*rows)[0] * weight;
        if (IS_PARTICLE(densities[first + a] + densities[first + b])) continue; /* its surface lends no mobility */
        weights[a] += squares[b], mobilities[a] += (*rows)[1] * squares[b];
        weights[b] += squares[a], mobilities[b] += (*rows)[1] * squares[a];
      }
    const double inverse = 1 / fmax(total, LEAST_SQUARES / 2), scale = GRAINS_SHARE(particle) * inverse;
    for (long a = 0; a < size; a++) {
      const long i = points[first + a];
      const double density = IS_PARTICLE(densities[first + a]) ? 0 : densities[first + a];
      PAIR(PAIR_FORCE) = 2 * repulsions[a] + 2 * (density - stored * inverse) * scale;
      PAIR(PAIR_DENSITY) = repulsions[a] / 2 + density * scale;
      PAIR(PAIR_DRAG) = weights[a] / mobilities[a];
      PAIR(PAIR_COUPLING) = 4 * gamma / pair_weights;
    }
  }
}

/* c = √(strength × weight) v. Where a field is nearly alone at its site, or nearly absent, the Jacobian leaves out its
   weak ties to the others: c becomes 0, and its own term joins the slope. */
void coupling(long count, const double *weights, const double *old, const double *increment, const double *squares,
              const double *pairs, double plain_strength, double weakest, float *restrict result, double *restrict slopes)
{
  for (long i = 0; i < count; i++) {
    const double strength = plain_strength * (UNEQUAL ? 1 + PAIR(PAIR_COUPLING) / COUPLING : 1);
    const double v = old[i] + increment[i], is_tied = v * v * (squares[i] - v * v) > weakest * weakest;
    result[i] = sqrtf(strength * weights[i]) * (float)(is_tied * v);
    slopes[i] += (1 - is_tied) * strength * weights[i] * v * v;
  }
}
