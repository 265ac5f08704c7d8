/* The terms without derivatives, integrated without a matrix. LANES cells go side by side, so that
   every inner loop is one vector instruction.

   Macros: NODES, POINTS, LANES; BASIS and WEIGHTS of the quadrature; MEASURES (1 if |det J| is constant
   in a cell, else POINTS); SECANT_COUNT, SECANT_POINTS, SECANT_WEIGHTS; DENSITY, FORCE, CURVATURE. */
#include <math.h>
#include <stdint.h>

#define EACH_LANE _Pragma("GCC ivdep") _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++)
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int32_t Nodes[NODES][LANES];

static const double basis[POINTS][NODES] = BASIS, weights[POINTS] = WEIGHTS;
static const double secant_points[SECANT_COUNT] = SECANT_POINTS, secant_weights[SECANT_COUNT] = SECANT_WEIGHTS;

static inline void at_points(const Nodes nodes, const double *field, Lanes *restrict values)
{
  Lanes local[NODES];
  for (int i = 0; i < NODES; i++)
    for (int l = 0; l < LANES; l++) local[i][l] = field[nodes[i][l]];
  for (int q = 0; q < POINTS; q++) {
    Lanes sum = {0};
    for (int i = 0; i < NODES; i++) sum += basis[q][i] * local[i];
    values[q] = sum;
  }
}

static inline void add_tested(const Nodes nodes, const Lanes *restrict values, double *result)
{
  for (int i = 0; i < NODES; i++) {
    Lanes sum = {0};
    for (int q = 0; q < POINTS; q++) sum += basis[q][i] * values[q];
    for (int l = 0; l < LANES; l++) result[nodes[i][l]] += sum[l];
  }
}

/* result += (mass d + strength DF(u + from d, u + to d), φ); slopes = its derivative in d, with the weights. */
void residual(long batches, const Nodes *nodes, const Lanes (*measures)[MEASURES], const double *old,
              const double *increment, double mass, double strength, double from, double to, double *result,
              Lanes (*slopes)[POINTS])
{
  for (long b = 0; b < batches; b++) {
    Lanes u[POINTS], d[POINTS], values[POINTS];
    at_points(nodes[b], old, u);
    at_points(nodes[b], increment, d);
    for (int q = 0; q < POINTS; q++) {
      Lanes value = {0}, slope = {0}, weight = weights[q] * measures[b][q % MEASURES];
      for (int k = 0; k < SECANT_COUNT; k++) {
        double along = from + secant_points[k] * (to - from), force[LANES], curvature[LANES];
        Lanes v = u[q] + along * d[q];
        EACH_LANE force[l] = FORCE(v[l]), curvature[l] = CURVATURE(v[l]);
        value += secant_weights[k] * *(Lanes *)force;
        slope += secant_weights[k] * along * *(Lanes *)curvature;
      }
      values[q] = weight * (mass * d[q] + strength * value);
      slopes[b][q] = weight * (mass + strength * slope);
    }
    add_tested(nodes[b], values, result);
  }
}

void jacobian(long batches, const Nodes *nodes, const Lanes (*slopes)[POINTS], const double *direction, double *result)
{
  for (long b = 0; b < batches; b++) {
    Lanes values[POINTS];
    at_points(nodes[b], direction, values);
    for (int q = 0; q < POINTS; q++) values[q] *= slopes[b][q];
    add_tested(nodes[b], values, result);
  }
}

/* With v = u + d, the integrals of F(v), v, d² and (f(v) − f(u)) d. */
void survey(long batches, const Nodes *nodes, const Lanes (*measures)[MEASURES], const double *old,
            const double *increment, double *integrals)
{
  long double totals[4] = {0}; /* steps near a steady state change the energy in its last digits */
  for (long b = 0; b < batches; b++) {
    Lanes u[POINTS], d[POINTS], sums[4] = {{0}};
    at_points(nodes[b], old, u);
    at_points(nodes[b], increment, d);
    for (int q = 0; q < POINTS; q++) {
      double density[LANES], change[LANES];
      Lanes weight = weights[q] * measures[b][q % MEASURES], v = u[q] + d[q];
      EACH_LANE density[l] = DENSITY(v[l]), change[l] = FORCE(v[l]) - FORCE(u[q][l]);
      sums[0] += weight * *(Lanes *)density;
      sums[1] += weight * v;
      sums[2] += weight * d[q] * d[q];
      sums[3] += weight * d[q] * *(Lanes *)change;
    }
    for (int k = 0; k < 4; k++) {
      double sum = 0;
      for (int l = 0; l < LANES; l++) sum += sums[k][l];
      totals[k] += sum;
    }
  }
  for (int k = 0; k < 4; k++) integrals[k] = totals[k];
}
