/* The vector work of preconditioned CG, in single precision and in two passes an iteration. */
#include <math.h>
#include <stdint.h>
#ifdef __SSE2__
#include <immintrin.h>
/* Tails decay into denormal numbers, which are very slow. */
#define WITHOUT_DENORMALS for (unsigned control = _mm_getcsr(), once = (_mm_setcsr(control | 0x8040), 1); once; once = 0, _mm_setcsr(control))
#else
#define WITHOUT_DENORMALS
#endif
/* Sums are single within a block, and double across blocks. */
#define EACH_BLOCK for (long first = 0, end; end = first + 1024 < count ? first + 1024 : count, first < count; first = end)

/* Jacobi from the two diagonals, and the nodal slopes in single precision. Both kinds of slope may be NULL. */
void linearize(long count, const double *stiffness, const double *reaction, const float *coupling, const double *nodal,
               float *restrict inverse, float *restrict slopes)
{
  WITHOUT_DENORMALS for (long i = 0; i < count; i++) {
    const double slope = reaction[i] + (coupling ? coupling[i] * coupling[i] : 0);
    inverse[i] = 1.0f / (float)(stiffness[i] + (slope > 0 ? slope : 0));
    slopes[i] = nodal ? nodal[i] : 0;
  }
}

/* r = scale × given; *square = r·Jacobi(r), in double precision so that a poor scale shows. */
void start(long count, const double *given, const float *inverse, float *restrict residual, double *square, double scale)
{
  double total = 0;
  WITHOUT_DENORMALS {
#pragma omp simd reduction(+ : total)
    for (long i = 0; i < count; i++) {
      const double scaled = scale * given[i];
      residual[i] = inverse[i] ? scaled : 0;
      total += scaled * inverse[i] * scaled;
    }
  }
  *square = total;
}

/* x += α p; p = Jacobi(r) + lower + β p; q = slopes p; *form = p·q. `lower` may be NULL. */
void turn(long count, const float *residual, const float *inverse, const float *slopes, const float *lower,
          float *restrict solution, float *restrict direction, float *restrict image, double *form, double length, double keep)
{
  const float alpha = length, beta = keep;
  double total = 0;
  WITHOUT_DENORMALS EACH_BLOCK {
    float sum = 0;
    const float share = lower ? 1 : 0, *const extra = lower ? lower : residual;
#pragma omp simd reduction(+ : sum)
    for (long i = first; i < end; i++) {
      const float next = inverse[i] * residual[i] + share * extra[i] + beta * direction[i];
      solution[i] += alpha * direction[i];
      direction[i] = next;
      image[i] = slopes[i] * next;
      sum += image[i] * next;
    }
    total += sum;
  }
  *form = total;
}

/* p = scale × guess; q = slopes p; *form = p·q; *along = p·r. */
void aim(long count, const double *guess, const float *residual, const float *slopes, float *restrict direction,
         float *restrict image, double *form, double *along, double scale)
{
  double forms = 0, alongs = 0;
  WITHOUT_DENORMALS {
#pragma omp simd reduction(+ : forms, alongs)
    for (long i = 0; i < count; i++) {
      direction[i] = scale * guess[i];
      image[i] = slopes[i] * direction[i];
      forms += image[i] * direction[i];
      alongs += residual[i] * direction[i];
    }
  }
  *form = forms, *along = alongs;
}

/* r −= α q; *square = r·Jacobi(r). */
void descend(long count, const float *image, const float *inverse, float *restrict residual, double *square, double length)
{
  const float alpha = length;
  double total = 0;
  WITHOUT_DENORMALS EACH_BLOCK {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (long i = first; i < end; i++) {
      residual[i] -= alpha * image[i];
      sum += residual[i] * inverse[i] * residual[i];
    }
    total += sum;
  }
  *square = total;
}

void finish(long count, float *restrict solution, float *restrict direction, double length, double scale, double *restrict result)
{
  const float alpha = length;
  WITHOUT_DENORMALS for (long i = 0; i < count; i++) {
    result[i] = scale * (solution[i] + alpha * direction[i]);
    solution[i] = direction[i] = 0;
  }
}

/* image += c cᵀ values among the `tied` points of each site; *form = the same times `values`. `by_site` stays zero. */
void couple(long count, const int32_t *tied, const int32_t *sites, const float *coupling, float *restrict by_site,
            const float *values, float *restrict image, double *form)
{
  double total = 0;
  WITHOUT_DENORMALS {
    for (long k = 0; k < count; k++) by_site[sites[k]] += coupling[k] * values[tied[k]];
    for (long k = 0; k < count; k++) image[tied[k]] += coupling[k] * by_site[sites[k]];
    EACH_BLOCK {
      float sum = 0;
      for (long k = first; k < end; k++) sum += by_site[sites[k]] * by_site[sites[k]], by_site[sites[k]] = 0;
      total += sum;
    }
  }
  *form = total;
}
