/* A grain's depth at points: the signed distance to the rim of its pixels, cut off, smoothed and interpolated linearly.

   Macros: DIM; WEIGHTS, the smoothing filter; and BIAS_WEIGHTS, which averages what that changed.
   Lengths are in units of a pixel's shortest side. There are always three axes, and in 2D the first has one pixel. The
   distance transform and the filters go an axis at a time, over only the box that the points need. A pixel's result
   does not depend on that box. */
#include <limits.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { FLAT = 3 - DIM };
enum { LANES = 16, ROWS = 4 }; /* a block of results that stays in registers */
static const float weights[] = WEIGHTS, bias_weights[] = BIAS_WEIGHTS;
enum { TAPS = sizeof weights / sizeof *weights, BIAS_TAPS = sizeof bias_weights / sizeof *bias_weights };
enum { RADIUS = TAPS / 2 + BIAS_TAPS / 2 };
/* In pixels. On average, smoothing moves a staircase by less than the harmless bias, and the faces of a slab two pixels
   thick by about the harmful one. */
static const float harmless_bias = 0.1f, harmful_bias = 0.25f;

typedef struct {
  int64_t low[3], high[3]; /* one past the last */
} Box;

typedef struct {
  double first[DIM], sides[DIM]; /* the centre of the image's first pixel, and a pixel's size */
} Frame;

typedef struct {
  const int32_t *labels;
  Box box;
  double steps[3], cut; /* a pixel's sides, and where distances are cut off */
  float corner_gain;
} Window;

static inline long least(long a, long b) { return a < b ? a : b; }
static inline long most(long a, long b) { return a > b ? a : b; }
static inline long side(Box box, int a) { return box.high[a] - box.low[a]; }
static inline long padded(long count) { return (count + LANES - 1) / LANES * LANES; }
static inline int is_empty(Box box) { return side(box, 0) <= 0 || side(box, 1) <= 0 || side(box, 2) <= 0; }

/* Allocates `count` floats, followed by zeros. The filters read a little past the end. Interpolation multiplies those
   results by 0, so they must be finite. */
static float *floats(long count)
{
  float *values = aligned_alloc(LANES * sizeof(float), (padded(count) + LANES) * sizeof(float));
  memset(values + count, 0, LANES * sizeof(float));
  return values;
}

static Box common(Box box, Box other)
{
  for (int a = 0; a < 3; a++) box.low[a] = most(box.low[a], other.low[a]), box.high[a] = least(box.high[a], other.high[a]);
  return box;
}

static inline Box joined(Box box, Box other)
{
  if (is_empty(box)) return other;
  for (int a = 0; a < 3; a++) box.low[a] = least(box.low[a], other.low[a]), box.high[a] = most(box.high[a], other.high[a]);
  return box;
}

static Box widened(Box box, const Window *window, double length, long pixels)
{
  for (int a = FLAT; a < 3; a++) {
    const long margin = (long)(length / window->steps[a]) + pixels;
    box.low[a] -= margin, box.high[a] += margin;
  }
  return box;
}

/* For each piece, the box of the pixels between whose centres its points lie. */
void pixel_boxes(const Frame *frame, long pieces, long count, const double (*points)[count][DIM], Box *boxes)
{
  for (long piece = 0; piece < pieces; piece++) {
    int low[DIM], high[DIM];
    for (int a = 0; a < DIM; a++) low[a] = INT_MAX, high[a] = INT_MIN;
    for (long i = 0; i < count; i++)
      for (int a = 0; a < DIM; a++) {
        const int pixel = floor((points[piece][i][a] - frame->first[a]) * (1 / frame->sides[a]));
        low[a] = pixel < low[a] ? pixel : low[a], high[a] = pixel > high[a] ? pixel : high[a];
      }
    boxes[piece] = (Box){{0}, {1}};
    for (int a = 0; a < DIM; a++) boxes[piece].low[FLAT + a] = low[a], boxes[piece].high[FLAT + a] = high[a] + 2;
  }
}

/* The bounding box of each field's pixels in a window. `fields` is sorted, and `boxes` starts as zeros. */
void field_boxes(const Box *window, const int32_t *labels, long count, const int64_t *fields, Box *boxes)
{
  const long length = side(*window, 2), first = window->low[2];
  for (long x = window->low[0]; x < window->high[0]; x++)
    for (long y = window->low[1]; y < window->high[1]; y++, labels += length)
      for (long start = 0, end; start < length; start = end) {
        const int32_t label = labels[start];
        for (end = start + 1; end < length && labels[end] == label;) end++;
        if (label < fields[0] || label > fields[count - 1]) continue;
        long k = 0;
        for (long left = count; left > 1; left -= left / 2) k += fields[k + left / 2] <= label ? left / 2 : 0;
        if (fields[k] == label) boxes[k] = joined(boxes[k], (Box){{x, y, first + start}, {x + 1, y + 1, first + end}});
      }
}

/* out[i] = min over j of in[j] + the square of their distance along axis a, for rows of `width` values. */
static void lower_along(const Window *window, int a, Box from, Box to, long width, const float *in, float *out)
{
  const long reach = window->cut / window->steps[a];
  const float ceiling = window->cut * window->cut;
  float table[2 * (reach + ROWS)], *squares = table + reach + ROWS;
  for (long k = -reach - ROWS; k < reach + ROWS; k++) squares[k] = k * k * window->steps[a] * window->steps[a];
  for (long w = 0; w < width; w += LANES)
    for (long i = to.low[a]; i < to.high[a]; i += ROWS) {
      float best[ROWS][LANES];
      for (int r = 0; r < ROWS; r++)
        for (int l = 0; l < LANES; l++) best[r][l] = ceiling;
      for (long j = most(from.low[a], i - reach), end = least(from.high[a], i + ROWS + reach); j < end; j++) {
        const float *row = in + (j - from.low[a]) * width + w;
        for (int r = 0; r < ROWS; r++)
          _Pragma("omp simd") for (int l = 0; l < LANES; l++) {
            const float sum = row[l] + squares[j - i - r];
            best[r][l] = best[r][l] < sum ? best[r][l] : sum;
          }
      }
      for (int r = 0; r < ROWS; r++)
        if (i + r < to.high[a]) memcpy(out + (i + r - to.low[a]) * width + w, best[r], sizeof *best);
    }
}

/* The squared distances from the pixels of `to` to the nearest pixel of `from` that is in the field or, without
   `is_in`, that is not. Rows are padded to whole vectors. The caller frees the result. */
static float *squared_distances(const Window *window, int32_t field, int is_in, Box from, Box to)
{
  const long width = padded(side(to, 2)), plane = side(to, 1) * width;
  const float step = window->steps[2], ceiling = window->cut * window->cut;
  const int reach = window->cut / window->steps[2];
  float *rows = floats(side(from, 1) * width), *planes = floats(side(from, 0) * plane);
  for (long x = from.low[0]; x < from.high[0]; x++) {
    for (long y = from.low[1]; y < from.high[1]; y++) {
      const long line = (x - window->box.low[0]) * side(window->box, 1) + y - window->box.low[1];
      const int32_t *labels = window->labels + line * side(window->box, 2) + from.low[2] - window->box.low[2];
      float *row = rows + (y - from.low[1]) * width;
      for (long z = 0; z < width; z++) row[z] = ceiling;
      for (int start = 0, end, length = side(from, 2); start < length; start = end + 1) {
        while (start < length && (labels[start] == field) != is_in) start++;
        for (end = start; end < length && (labels[end] == field) == is_in;) end++;
        if (start == end) break;
        const int first = start + from.low[2] - to.low[2], last = first + end - 1 - start;
        for (int w = most(first - reach, 0) / LANES * LANES; w < width && w <= last + reach; w += LANES)
          _Pragma("omp simd") for (int z = w; z < w + LANES; z++) {
            const int apart = first - z > z - last ? first - z : z - last;
            const float distance = (apart > 0 ? apart : 0) * step, square = distance * distance;
            row[z] = row[z] < square ? row[z] : square;
          }
      }
    }
    lower_along(window, 1, from, to, width, rows, planes + (x - from.low[0]) * plane);
  }
  free(rows);
  if (FLAT) return planes;
  float *result = floats(side(to, 0) * plane);
  lower_along(window, 0, from, to, plane, planes, result);
  free(planes);
  return result;
}

/* The signed distance to a field's rim, positive inside, on the pixels of `box`. `grain` is the field's bounding box.
   The rim is half a pixel from the centres beside it. */
static float *signed_distances(const Window *window, int32_t field, Box grain, Box box)
{
  const long width = padded(side(box, 2));
  float *result = squared_distances(window, field, 1, common(grain, widened(box, window, window->cut, 0)), box);
  for (long i = 0, count = side(box, 0) * side(box, 1) * width; i < count; i++) result[i] = 0.5f - sqrtf(result[i]);
  const Box inner = common(box, grain);
  if (is_empty(inner)) return result;
  const Box around = common(common(widened(grain, window, 0, 1), widened(inner, window, window->cut, 0)), window->box);
  float *squares = squared_distances(window, field, 0, around, inner), *given = squares;
  for (long x = inner.low[0]; x < inner.high[0]; x++)
    for (long y = inner.low[1]; y < inner.high[1]; y++, given += padded(side(inner, 2))) {
      float *row = result + ((x - box.low[0]) * side(box, 1) + y - box.low[1]) * width + inner.low[2] - box.low[2];
      _Pragma("omp simd") for (long z = 0; z < side(inner, 2); z++) row[z] = given[z] > 0 ? sqrtf(given[z]) - 0.5f : row[z];
    }
  free(squares);
  return result;
}

/* Convolves along one axis. Each result is stored at the place of its first tap, so `out` may be `in`. */
static inline void filter_along(const float *filter, int taps, const float *in, float *out, long count, long stride)
{
  for (long w = 0; w < count; w += LANES) {
    float sums[LANES];
    _Pragma("omp simd") for (int l = 0; l < LANES; l++) {
      float sum = 0;
      _Pragma("GCC unroll 32") for (int k = 0; k < taps; k++) sum += filter[k] * in[w + k * stride + l];
      sums[l] = sum;
    }
    for (int l = 0; l < LANES; l++) out[w + l] = sums[l];
  }
}

/* Convolves along all axes, for results on a box of this size. */
static inline void filter_box(const float *filter, int taps, const float *in, float *out, Box box, const long strides[3])
{
  const long rows = side(box, 1) * strides[1];
  for (long at = 0; at < side(box, 0) * strides[0]; at += strides[0]) {
    if (!FLAT) filter_along(filter, taps, in + at, out + at, rows + (taps - 1) * strides[1], strides[0]);
    filter_along(filter, taps, (FLAT ? in : out) + at, out + at, rows, strides[1]);
    filter_along(filter, taps, out + at, out + at, rows, 1);
  }
}

/* The depths on `box`, with the strides of the wider box that the filters read. The caller frees the result.

   Smoothing moves a staircase in and out by turns, but a thin grain or a corner only inwards. So where its local mean
   change is large, the distances stay as they were. Interpolation would still cut the corners off, which a grain of a
   few pixels cannot spare, so a pixel there gains depth for each corner, or edge in 3D, that juts out. */
static float *smoothed_distances(const Window *window, int32_t field, Box grain, Box box, long strides[3])
{
  const Box wide = widened(box, window, 0, RADIUS), middle = widened(box, window, 0, BIAS_TAPS / 2);
  strides[2] = 1, strides[1] = padded(side(wide, 2)), strides[0] = side(wide, 1) * strides[1];
  const long size = side(wide, 0) * strides[0], across = strides[1], beyond = FLAT ? 0 : strides[0];
  const long diagonal = beyond + across + 1;
  const float gain = window->corner_gain;
  float *raw = signed_distances(window, field, grain, wide), *smooth = floats(size), *result = floats(size);
  memset(smooth, 0, size * sizeof(float)), memset(result, 0, size * sizeof(float));
  filter_box(weights, TAPS, raw, smooth, middle, strides);
  for (long x = 0; x < side(middle, 0); x++) {
    const long first = x * strides[0], end = first + side(middle, 1) * across;
    _Pragma("omp simd") for (long i = first; i < end; i++) result[i] = raw[i + TAPS / 2 * diagonal] - smooth[i];
  }
  filter_box(bias_weights, BIAS_TAPS, result, result, box, strides);
  for (long x = 0; x < side(box, 0); x++) {
    const float *was = raw + RADIUS * diagonal, *is = smooth + BIAS_TAPS / 2 * diagonal;
    const long first = x * strides[0], end = first + side(box, 1) * across;
    _Pragma("omp simd") for (long i = first; i < end; i++) {
      const float dx = is[i + beyond] - is[i - beyond], dy = is[i + across] - is[i - across], dz = is[i + 1] - is[i - 1];
      const float slope = sqrtf(dx * dx + dy * dy + dz * dz) / 2; /* a pixel's length across the rim */
      const float bias = fabsf(result[i]) / (slope > 1 ? slope : 1);
      const float share = (bias - harmless_bias) / (harmful_bias - harmless_bias), floored = share > 0 ? share : 0;
      const float nx = FLAT ? 0 : (was[i + beyond] < 0) + (was[i - beyond] < 0);
      const float ny = (was[i + across] < 0) + (was[i - across] < 0), nz = (was[i + 1] < 0) + (was[i - 1] < 0);
      const float kept = was[i] + (was[i] > 0 ? was[i] : 0) * gain * (nx * ny + ny * nz + nz * nx);
      result[i] = is[i] + (floored < 1 ? floored : 1) * (kept - is[i]);
    }
  }
  free(raw), free(smooth);
  return result;
}

/* Interpolates `values` linearly at the points. Those beyond the box take the value at its edge.
   The results are scaled by `unit`, and kept within ± limit. */
static void interpolate(const Frame *frame, Box box, const long strides[3], const float *restrict values, long count,
                        const double (*restrict points)[DIM], double unit, double limit, double *restrict depths)
{
  const int across = strides[1], beyond = FLAT ? 0 : strides[0], steps[3] = {beyond, across, 1};
  double firsts[DIM], scales[DIM], lows[DIM], highs[DIM];
  for (int a = 0; a < DIM; a++) {
    firsts[a] = frame->first[a], scales[a] = 1 / frame->sides[a];
    lows[a] = box.low[FLAT + a], highs[a] = box.high[FLAT + a] - 1;
  }
  for (long i = 0; i < count; i++) {
    float shares[3] = {0}, planes[2];
    int v = 0;
    for (int a = 0; a < DIM; a++) {
      double at = (points[i][a] - firsts[a]) * scales[a];
      at = at > lows[a] ? at : lows[a], at = at < highs[a] ? at : highs[a];
      const double whole = floor(at);
      shares[FLAT + a] = at - whole, v += (int)(whole - lows[a]) * steps[FLAT + a];
    }
    for (int x = 0; x < 2; x++, v += beyond) {
      const float near = values[v] + shares[2] * (values[v + 1] - values[v]);
      const float far = values[v + across] + shares[2] * (values[v + across + 1] - values[v + across]);
      planes[x] = near + shares[1] * (far - near);
    }
    const double found = unit * (planes[0] + shares[0] * (planes[1] - planes[0]));
    const double floored = found > -limit ? found : -limit;
    depths[i] = floored < limit ? floored : limit;
  }
}

/* Whether any value on `part` of the box is over the bound. */
static int exceeds(const float *values, Box box, const long strides[3], Box part, float bound)
{
  for (long x = part.low[0]; x < part.high[0]; x++)
    for (long y = part.low[1]; y < part.high[1]; y++) {
      const float *row = values + (x - box.low[0]) * strides[0] + (y - box.low[1]) * strides[1] - box.low[2];
      for (long z = part.low[2]; z < part.high[2]; z++)
        if (row[z] > bound) return 1;
    }
  return 0;
}

/* Keeps the two largest depths at each point, within ± seam. */
static void rank_depths(long count, const double *restrict depths, float seam, float *restrict first, float *restrict second)
{
  for (long i = 0; i < count; i++) {
    const float depth = depths[i] < seam ? depths[i] : seam, lesser = depth < first[i] ? depth : first[i];
    first[i] = depth > first[i] ? depth : first[i], second[i] = lesser > second[i] ? lesser : second[i];
  }
}

/* For the `chosen` pieces, which come field by field from `starts`: the depths at their points, kept within ± limit.
   `limit`, `cut` and `seam` are in the frame's units, and so are the results.

   Each grain is smoothed alone, so they draw back from a junction. With a `seam`, all depths at a point shift
   until the two largest are opposite, which leaves no hole and no overlap. `fields` must then list all of the window's. */
void depths(const Frame *frame, const Box *box, const int32_t *labels, long field_count, const int64_t *fields,
            const Box *grains, const int32_t *starts, const int64_t *chosen, const Box *pieces, long count,
            const double (*points)[count][DIM], double limit, double cut, double seam, double corner_gain,
            double (*result)[count])
{
  double unit = INFINITY, found[count];
  for (int a = 0; a < DIM; a++) unit = fmin(unit, frame->sides[a]);
  Window window = {labels, *box, {1}, cut / unit, corner_gain};
  for (int a = 0; a < DIM; a++) window.steps[FLAT + a] = frame->sides[a] / unit;
  const Box usable = widened(*box, &window, 0, -RADIUS);
  const long shifted = seam > 0 ? starts[field_count] : 0;
  const double reach = limit + seam;
  float(*leading)[2][count] = (void *)floats(2 * shifted * count);
  for (long i = 0; i < 2 * shifted * count; i++) ((float *)leading)[i] = -seam;
  Box *boxes = malloc((shifted + 1) * sizeof(Box));
  long *met = malloc((shifted + 1) * sizeof(long));
  for (long p = 0; p < shifted; p++) boxes[p] = pieces[chosen[p]];
  for (long k = 0; k < field_count; k++) {
    /* Two more pixels cover the rounding and the rim, so a point beyond these boxes has the depth at their edge. */
    const Box near = widened(grains[k], &window, seam / unit, 2), far = widened(grains[k], &window, reach / unit, 2);
    Box needed = {0};
    long met_count = 0;
    for (long p = starts[k]; p < starts[k + 1]; p++) needed = joined(needed, pieces[chosen[p]]);
    for (long p = 0; p < shifted; p++)
      if (!is_empty(common(boxes[p], near))) met[met_count++] = p, needed = joined(needed, common(boxes[p], near));
    needed = common(common(needed, usable), far);
    if (is_empty(grains[k]) || is_empty(needed)) {
      for (long p = starts[k]; p < starts[k + 1]; p++)
        for (long i = 0; i < count; i++) result[chosen[p]][i] = -reach;
      continue;
    }
    long strides[3];
    float *values = smoothed_distances(&window, fields[k], grains[k], needed, strides);
    for (long p = starts[k]; p < starts[k + 1]; p++)
      interpolate(frame, needed, strides, values, count, points[chosen[p]], unit, reach, result[chosen[p]]);
    for (long m = 0; m < met_count; m++) {
      const long p = met[m], is_own = p >= starts[k] && p < starts[k + 1];
      if (!is_own && !exceeds(values, needed, strides, common(boxes[p], needed), -seam / unit)) continue;
      if (!is_own) interpolate(frame, needed, strides, values, count, points[chosen[p]], unit, reach, found);
      rank_depths(count, is_own ? result[chosen[p]] : found, seam, leading[p][0], leading[p][1]);
    }
    free(values);
  }
  for (long p = 0; p < shifted; p++)
    for (long i = 0; i < count; i++) {
      const double depth = result[chosen[p]][i] - (leading[p][0][i] + leading[p][1][i]) / 2;
      result[chosen[p]][i] = depth < -limit ? -limit : depth < limit ? depth : limit;
    }
  free(leading), free(boxes), free(met);
}
