/* See cell_kernels.h. The compiler is given the numbers of moments on a face, MODES, and inside a
 * subcell, INTERIOR, so that the small loops have fixed lengths. */

#include <stdint.h>

enum { TERMS = MODES + INTERIOR };

#define INLINE static inline __attribute__((always_inline))

/* A subcell's moments. Those of its node are consecutive in c, and so are its interior ones. */
INLINE void gather(const int32_t *dofs, const double *c, double *restrict local) {
  for (int j = 0; j < MODES; j++) local[j] = c[dofs[0] + j];
  for (int j = 0; j < INTERIOR; j++) local[MODES + j] = c[dofs[MODES] + j];
}

/* The index among a cell's unknowns at which the moments of side s's node start. On a contact they
 * are inner unknowns, and `contacts` counts the sides on contacts so far. */
INLINE int node_index(int sides, int inner, int s, const int32_t *dofs, const int32_t *columns,
                      int *contacts) {
  if (inner == sides * INTERIOR || dofs[0] == columns[inner + s * MODES]) return inner + s * MODES;
  return sides * INTERIOR + MODES * (*contacts)++;
}

void add_mass(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, double *blocks) {
  const int all = inner + sides * MODES, width = all + inner;
  for (long cell = 0; cell < cells; cell++, columns += all, blocks += all * width)
    for (int s = 0, contacts = 0; s < sides; s++) {
      const long t = first[cell] + s;
      const int face = node_index(sides, inner, s, dofs + t * TERMS, columns, &contacts);
      int index[TERMS];
      for (int i = 0; i < TERMS; i++) index[i] = i + (i < MODES ? face : s * INTERIOR - MODES);
      for (int i = 0; i < TERMS; i++)
        for (int j = 0; j < TERMS; j++)
          blocks[index[i] * width + index[j]] += mass[(t * TERMS + i) * TERMS + j];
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
