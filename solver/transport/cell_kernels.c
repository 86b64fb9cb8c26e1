/* See cell_kernels.h. The compiler is given DIM, and the numbers of moments on a face, MODES, and
 * inside a subcell, INTERIOR, so that the small loops have fixed lengths. */

#include <stdint.h>

enum {
  TERMS = MODES + INTERIOR,
  /* The subcells of a simplex; and of a quadrilateral or hexahedron, which has the most. */
  FEWEST = DIM + 1,
  MOST = 2 * DIM * (DIM - 1),
};

#define INLINE static inline __attribute__((always_inline))

/* out += matrix * x, for a matrix stored column by column. */
INLINE void add_product(int height, int width, const double *restrict matrix,
                        const double *restrict x, double *restrict out) {
  for (int j = 0; j < width; j++)
    for (int i = 0; i < height; i++) out[i] += matrix[j * height + i] * x[j];
}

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

INLINE void condense_shape(int cells, const int sides, const int inner, const int32_t *first,
                           const int32_t *dofs, const double *mass, const int32_t *columns,
                           const double *forward, const double *c, double *restrict out) {
  const int all = inner + sides * MODES, interior = sides * INTERIOR;
  for (long cell = 0; cell < cells; cell++, columns += all, forward += inner * all) {
    double *inside = out + columns[0];
    double load[MOST * TERMS], result[MOST * (TERMS + MODES)];
    for (int j = 0; j < all; j++) result[j] = 0;
    for (int s = 0, taken = 0; s < sides; s++) {
      const long t = first[cell] + s;
      double local[TERMS], stored[TERMS] = {0};
      gather(dofs + t * TERMS, c, local);
      add_product(TERMS, TERMS, mass + t * TERMS * TERMS, local, stored);
      const int face = face_place(sides, inner, s, dofs + t * TERMS, columns, &taken);
      for (int j = 0; j < MODES; j++)
        if (face < inner) load[face + j] = out[columns[face] + j] + stored[j];
        else result[face + j] = stored[j];
      for (int j = 0; j < INTERIOR; j++)
        load[s * INTERIOR + j] = inside[s * INTERIOR + j] + stored[MODES + j];
    }
    add_product(all, inner, forward, load, result);
    for (int j = 0; j < interior; j++) inside[j] = result[j];
    for (int j = interior; j < inner; j++) out[columns[j]] = result[j];
    for (int s = inner; s < all; s += MODES)
      for (int j = 0; j < MODES; j++) out[columns[s] + j] += result[s + j];
  }
}

/* Calls a function with its sizes as constants, for the cells that touch no contact. */
#define BY_SHAPE(function, ...)                              \
  if (sides == FEWEST && inner == FEWEST * INTERIOR)         \
    function(cells, FEWEST, FEWEST * INTERIOR, __VA_ARGS__); \
  else if (sides == MOST && inner == MOST * INTERIOR)        \
    function(cells, MOST, MOST * INTERIOR, __VA_ARGS__);     \
  else function(cells, sides, inner, __VA_ARGS__)

void condense(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, const double *forward, const double *c,
              double *out) {
  BY_SHAPE(condense_shape, first, dofs, mass, columns, forward, c, out);
}

INLINE void recover_shape(int cells, const int sides, const int inner, const int32_t *columns,
                          const double *backward, double *c) {
  const int outer = sides * MODES;
  for (long cell = 0; cell < cells; cell++, columns += inner + outer, backward += inner * outer) {
    double face[MOST * MODES], change[MOST * TERMS];
    for (int s = 0; s < outer; s += MODES)
      for (int j = 0; j < MODES; j++) face[s + j] = c[columns[inner + s] + j];
    for (int j = 0; j < inner; j++) change[j] = 0;
    add_product(inner, outer, backward, face, change);
    for (int j = 0; j < sides * INTERIOR; j++) c[columns[0] + j] -= change[j];
    for (int j = sides * INTERIOR; j < inner; j++) c[columns[j]] -= change[j];
  }
}

void recover(int cells, int sides, int inner, const int32_t *columns, const double *backward,
             double *c) {
  BY_SHAPE(recover_shape, columns, backward, c);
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
                       const double *c) {
  double total = 0;
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    double local[TERMS], weighted[TERMS] = {0}, sum = 0;
    gather(dofs, c, local);
    add_product(TERMS, TERMS, gram, local, weighted);
    for (int j = 0; j < TERMS; j++) sum += weighted[j] * local[j];
    total += volume[t] * sum;
  }
  return total;
}

void extremes(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
              double *low, double *high) {
  for (long t = 0; t < subcells; t++, dofs += TERMS) {
    const int node = dofs[0] / MODES;
    double local[TERMS], least = low[node], most = high[node];
    gather(dofs, c, local);
    for (int p = 0; p < points; p++) {
      double value = 0;
      for (int j = 0; j < TERMS; j++) value += basis[p * TERMS + j] * local[j];
      least = value < least ? value : least;
      most = value > most ? value : most;
    }
    low[node] = least;
    high[node] = most;
  }
}

/* The first moment of each kind is a mean, so a constant adds to it alone. */
INLINE void rescale_moments(double *moments, int count, double factor, double shift) {
  for (int j = 0; j < count; j++) moments[j] *= factor;
  moments[0] += shift;
}

void rescale(int nodes, int subcells, const int32_t *dofs, const double *factor,
             const double *shift, double *c) {
  for (long i = 0; i < nodes; i++) rescale_moments(c + i * MODES, MODES, factor[i], shift[i]);
  for (long t = 0; t < subcells; t++, dofs += TERMS)
    rescale_moments(c + dofs[MODES], INTERIOR, factor[dofs[0] / MODES], shift[dofs[0] / MODES]);
}
