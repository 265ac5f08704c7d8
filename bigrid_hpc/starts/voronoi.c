/* A grain's depth at a point: the least signed distance to its bisectors with other grains. Macro: DIM.

   The centres are sorted into bins. Only those near the point count, so nothing is triangulated, and a periodic image
   exists only while it is needed. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
  const int64_t *counts;        /* of the bins, by direction */
  const double (*frame)[DIM];   /* the lowest corner, the sides of a bin, and the periods or 0 */
  const int64_t *starts, *grains; /* each bin's first centre, and each centre's grain */
  const double (*centres)[DIM];
} Bins;

typedef struct {
  double offset[DIM], squared; /* from the place searched */
  int64_t grain;
} Centre;

typedef struct {
  Centre *centres;
  long count, room;
} Nearby;

/* Lists the centres within `radius` of the place, periodic images included. */
static void gather(const Bins *bins, const double *place, double radius, Nearby *nearby)
{
  long first[3] = {0}, last[3] = {0};
  for (int a = 0; a < DIM; a++) {
    double ends[2] = {place[a] - radius, place[a] + radius};
    for (int end = 0; end < 2; end++) {
      ends[end] = floor((ends[end] - bins->frame[0][a]) / bins->frame[1][a]);
      if (!bins->frame[2][a]) ends[end] = fmin(fmax(ends[end], 0), bins->counts[a] - 1);
    }
    first[a] = ends[0], last[a] = ends[1];
  }
  nearby->count = 0;
  long at[3];
  for (at[0] = first[0]; at[0] <= last[0]; at[0]++)
    for (at[1] = first[1]; at[1] <= last[1]; at[1]++)
      for (at[2] = first[2]; at[2] <= last[2]; at[2]++) {
        long bin = 0;
        double shift[DIM];
        for (int a = 0; a < DIM; a++) {
          const long turns = floor((at[a] + 0.5) / bins->counts[a]);
          bin = bin * bins->counts[a] + at[a] - turns * bins->counts[a];
          shift[a] = turns * bins->frame[2][a] - place[a];
        }
        for (long k = bins->starts[bin]; k < bins->starts[bin + 1]; k++) {
          if (nearby->count == nearby->room) {
            nearby->room = 2 * nearby->room + 64;
            nearby->centres = realloc(nearby->centres, nearby->room * sizeof(Centre));
          }
          Centre *centre = nearby->centres + nearby->count;
          centre->squared = 0, centre->grain = bins->grains[k];
          for (int a = 0; a < DIM; a++) {
            centre->offset[a] = bins->centres[k][a] + shift[a];
            centre->squared += centre->offset[a] * centre->offset[a];
          }
          nearby->count += centre->squared <= radius * radius;
        }
      }
}

/* Lists the centres whose bisectors may come within `reach` of the place, the nearest first. A bisector's distance is
   at least half the difference of its two centres' distances, so these lie at most 2 × reach beyond the nearest. */
static void find_nearby(const Bins *bins, const double *place, double reach, Nearby *nearby)
{
  for (double radius = bins->frame[1][0] + 2 * reach;; radius *= 1.5) {
    gather(bins, place, radius, nearby);
    if (!nearby->count) continue;
    Centre *centres = nearby->centres, *nearest = centres;
    for (long k = 1; k < nearby->count; k++) nearest = centres[k].squared < nearest->squared ? centres + k : nearest;
    const double furthest = sqrt(nearest->squared) + 2 * reach;
    if (furthest > radius) continue;
    const Centre moved = *centres;
    *centres = *nearest, *nearest = moved;
    long kept = 0;
    for (long k = 0; k < nearby->count; k++)
      if (centres[k].squared <= furthest * furthest) centres[kept++] = centres[k];
    nearby->count = kept;
    return;
  }
}

/* The distance from the place to the bisector, positive on the side of `own`, and the unit normal towards that side. */
static inline double bisector(const Centre *own, const Centre *other, double normal[DIM])
{
  double squared = 0;
  for (int a = 0; a < DIM; a++) normal[a] = own->offset[a] - other->offset[a], squared += normal[a] * normal[a];
  const double scale = 1 / sqrt(squared);
  for (int a = 0; a < DIM; a++) normal[a] *= scale;
  return (other->squared - own->squared) / 2 * scale;
}

/* Lists (place, grain) wherever the depth is over −reach. Returns their number, which may be more than `room`. */
int candidates(const Bins *bins, long count, const double (*places)[DIM], double reach, long room, int64_t (*pairs)[2])
{
  Nearby nearby = {0};
  int found = 0;
  for (long place = 0; place < count; place++) {
    find_nearby(bins, places[place], reach, &nearby);
    const Centre *end = nearby.centres + nearby.count;
    for (const Centre *own = nearby.centres; own < end; own++) {
      const Centre *other = nearby.centres;
      double normal[DIM];
      while (other < end && (other->grain == own->grain || bisector(own, other, normal) > -reach)) other++;
      if (other < end) continue;
      if (found < room) pairs[found][0] = place, pairs[found][1] = own->grain;
      found++;
    }
  }
  free(nearby.centres);
  return found;
}

/* The depths of each piece's grain at its points, kept between −reach and reach. */
void depths(const Bins *bins, long pieces, long count, const double (*points)[count][DIM], const int64_t *grains,
            double reach, double (*result)[count])
{
  Nearby nearby = {0};
  double middle[DIM], offsets[DIM][count], least[count], radius = 0;
  for (long piece = 0; piece < pieces; piece++) {
    const int is_new_cell = !piece || memcmp(points[piece], points[piece - 1], sizeof points[piece]);
    if (is_new_cell) {
      for (int a = 0; a < DIM; a++) {
        middle[a] = radius = 0;
        for (long i = 0; i < count; i++) middle[a] += points[piece][i][a];
        middle[a] /= count;
        for (long i = 0; i < count; i++) offsets[a][i] = points[piece][i][a] - middle[a];
      }
      for (long i = 0; i < count; i++) {
        double squared = 0;
        for (int a = 0; a < DIM; a++) squared += offsets[a][i] * offsets[a][i];
        radius = squared > radius ? squared : radius;
      }
      radius = sqrt(radius);
      find_nearby(bins, middle, reach + radius, &nearby);
    }
    for (long i = 0; i < count; i++) result[piece][i] = -reach;
    /* A large grain may reach the cell from several periodic images. */
    const Centre *end = nearby.centres + nearby.count;
    for (const Centre *own = nearby.centres; own < end; own++) {
      if (own->grain != grains[piece]) continue;
      double ceiling = reach; /* of the depth at any of the points */
      for (long i = 0; i < count; i++) least[i] = reach;
      for (const Centre *other = nearby.centres; other < end; other++) {
        if (other->grain == own->grain) continue;
        double normal[DIM];
        const double distance = bisector(own, other, normal);
        if (distance - radius > ceiling) continue;
        ceiling = distance + radius < ceiling ? distance + radius : ceiling;
        _Pragma("omp simd") for (long i = 0; i < count; i++) {
          double here = distance;
          for (int a = 0; a < DIM; a++) here += normal[a] * offsets[a][i];
          least[i] = here < least[i] ? here : least[i];
        }
      }
      for (long i = 0; i < count; i++) result[piece][i] = least[i] > result[piece][i] ? least[i] : result[piece][i];
    }
  }
  free(nearby.centres);
}
