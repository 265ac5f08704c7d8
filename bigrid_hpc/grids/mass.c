/* The mass matrix of affine cells without storing it: each is REFERENCE_MASS times the cell's measure. */
#include <stdint.h>

static const double reference[NODES][NODES] = REFERENCE_MASS;

void multiply(long cells, const int32_t (*nodes)[NODES], const double *measures, const double *given, double *result)
{
  for (long c = 0; c < cells; c++) {
    double product[NODES] = {0};
    for (int j = 0; j < NODES; j++) {
      double value = measures[c] * given[nodes[c][j]];
      for (int i = 0; i < NODES; i++) product[i] += reference[j][i] * value;
    }
    for (int i = 0; i < NODES; i++) result[nodes[c][i]] += product[i];
  }
}
