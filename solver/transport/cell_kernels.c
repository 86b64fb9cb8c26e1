/* See cell_kernels.h. The compiler is given the numbers of moments on a face, MODES, and inside a
 * subcell, INTERIOR, so that the small loops have fixed lengths. */

#include <math.h>
#include <stdint.h>

enum { TERMS = MODES + INTERIOR };

#define INLINE static inline __attribute__((always_inline))

INLINE void gather(const int32_t *dofs, const double *c, double *restrict local) {
  for (int j = 0; j < MODES; j++) local[j] = c[dofs[0] + j];
  for (int j = 0; j < INTERIOR; j++) local[MODES + j] = c[dofs[MODES] + j];
}

/* Where side s has its face moments among a cell's unknowns. `taken` counts those on contacts. */
INLINE int face_place(int sides, int inner, int s, const int32_t *dofs, const int32_t *columns,
                      int *taken) {
  if (inner == sides * INTERIOR || dofs[0] == columns[inner + s * MODES]) return inner + s * MODES;
  return sides * INTERIOR + MODES * (*taken)++;
}

void add_mass(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, double *blocks) {
  const int all = inner + sides * MODES, width = all + inner;
  for (long cell = 0; cell < cells; cell++, columns += all, blocks += all * width)
    for (int s = 0, taken = 0; s < sides; s++) {
      const long t = first[cell] + s;
      const int face = face_place(sides, inner, s, dofs + t * TERMS, columns, &taken);
      int place[TERMS];
      for (int i = 0; i < TERMS; i++) place[i] = i + (i < MODES ? face : s * INTERIOR - MODES);
      for (int i = 0; i < TERMS; i++)
        for (int j = 0; j < TERMS; j++)
          blocks[place[i] * width + place[j]] += mass[(t * TERMS + i) * TERMS + j];
    }
}

void at_points(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
               double *restrict values) {
  for (long t = 0; t < subcells; t++) {
    double local[TERMS];
    gather(dofs + t * TERMS, c, local);
    for (int p = 0; p < points; p++) {
      double sum = 0;
      for (int j = 0; j < TERMS; j++) sum += basis[p * TERMS + j] * local[j];
      *values++ = sum;
    }
  }
}

void add_load(int subcells, const int32_t *dofs, int points, const double *basis,
              const double *weights, const double *values, double *restrict load) {
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    double local[TERMS] = {0};
    for (int p = 0; p < points; p++) {
      const double amount = *weights++ * *values++;
      for (int j = 0; j < TERMS; j++) local[j] += amount * basis[p * TERMS + j];
    }
    for (int j = 0; j < TERMS; j++) load[dofs[j]] += local[j];
  }
}

double square_integral(int subcells, const int32_t *dofs, const double *volume, const double *gram,
                       const double *c, double level) {
  double total = 0;
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    double local[TERMS], sum = 0;
    gather(dofs, c, local);
    local[0] -= level, local[MODES] -= level;
    for (int i = 0; i < TERMS; i++) {
      double row = gram[i * TERMS + i] * local[i];
      for (int j = 0; j < i; j++) row += 2 * gram[i * TERMS + j] * local[j];
      sum += row * local[i];
    }
    total += volume[t] * sum;
  }
  return total;
}

INLINE double weighted(const double *weights, const double *local) {
  double sum = 0;
  for (int j = 0; j < TERMS; j++) sum += weights[j] * local[j];
  return sum;
}

void add_masses(int subcells, const int32_t *dofs, const double *stored, const double *c,
                double *restrict masses) {
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    double local[TERMS];
    gather(dofs, c, local);
    masses[dofs[0] / MODES] += weighted(stored + t * TERMS, local);
  }
}

/* Raises reach[0] and reach[1] to the values of -c and c at some points. */
INLINE void widen(int points, const double *basis, const double *local, double *restrict reach) {
  double down = reach[0], up = reach[1];
  for (int p = 0; p < points; p++) {
    const double value = weighted(basis + p * TERMS, local);
    down = -value > down ? -value : down;
    up = value > up ? value : up;
  }
  reach[0] = down, reach[1] = up;
}

void extremes(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
              double *reach) {
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    double local[TERMS];
    gather(dofs, c, local);
    widen(points, basis, local, reach);
  }
}

void survey(int subcells, const int32_t *dofs, const double *stored, int points,
            const double *basis, const double *c, double *restrict found) {
  for (long t = 0; t < subcells; t++) {
    double *row = found + 3L * (dofs[t * TERMS] / MODES);
    row[0] = 0, row[1] = row[2] = -INFINITY;
  }
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    double local[TERMS], *row = found + 3L * (dofs[0] / MODES);
    gather(dofs, c, local);
    row[0] += weighted(stored + t * TERMS, local);
    widen(points, basis, local, row + 1);
  }
}

/* The largest factor, up to the given one, that keeps `reach` within `room`. */
INLINE double fitting(double factor, double reach, double room) {
  room = room > 0 ? room : 0;
  return factor * reach > room ? room / reach : factor;
}

/* The first moment of each kind is a mean, so a constant adds to it alone. */
void flatten(int subcells, const int32_t *dofs, const double *found, const double *per_capacity,
             double low, double high, const double *c, double *restrict moments) {
  for (long t = 0; t < subcells; t++, dofs += TERMS, moments += TERMS) {
    const double *row = found + 3L * (dofs[0] / MODES), mean = row[0] * per_capacity[dofs[0] / MODES];
    const double factor = fitting(fitting(1, mean + row[1], mean - low), row[2] - mean, high - mean);
    const double bounded = mean < low ? low : mean > high ? high : mean;
    gather(dofs, c, moments);
    for (int j = 0; j < TERMS; j++) moments[j] *= factor;
    moments[0] += bounded - factor * mean, moments[MODES] += bounded - factor * mean;
  }
}

void shift(int nodes, int subcells, const int32_t *dofs, const double *amounts, double *c) {
  for (long i = 0; i < nodes; i++) c[i * MODES] += amounts[i];
  for (long t = 0; t < subcells; t++, dofs += TERMS) c[dofs[MODES]] += amounts[dofs[0] / MODES];
}

void blend(int size, const double *start, double share, int count, const double *weights,
           const uintptr_t *others, double *restrict out) {
  for (long first = 0; first < size; first += 512) { /* in pieces that stay in the cache */
    const long last = first + 512 < size ? first + 512 : size;
    for (long i = first; i < last; i++) out[i] = 0;
    for (int k = 0; k < count; k++) {
      const double *other = (const double *)others[k], weight = weights[k];
      for (long i = first; i < last; i++) out[i] += weight * (other[i] - start[i]);
    }
    for (long i = first; i < last; i++) out[i] += share * start[i];
  }
}
