/* See condensation.h. The compiler is given DIM, LANES, and the numbers of moments on a face,
 * MODES, and inside a subcell, INTERIOR, so that the small loops have fixed lengths. */

#include <stdint.h>

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));

enum {
  TERMS = MODES + INTERIOR,
  TRIANGLE = TERMS * (TERMS + 1) / 2,
  /* The subcells of a simplex; and of a quadrilateral or hexahedron, which has the most. */
  FEWEST = DIM + 1,
  MOST = 2 * DIM * (DIM - 1),
  AHEAD = 4096 / sizeof(Lanes),
};

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define SIZES const int inner = sides * INTERIOR + contacts * MODES, outer = sides * MODES

/* Calls a function with its sizes as constants, for the commonest cells. */
#define BY_SHAPE(function, ...)                                          \
  if (sides == FEWEST && !contacts) function(cells, FEWEST, 0, __VA_ARGS__); \
  else if (sides == MOST && !contacts) function(cells, MOST, 0, __VA_ARGS__); \
  else function(cells, sides, contacts, __VA_ARGS__)

/* Where term i of side s stands among a cell's unknowns. */
INLINE int place(int sides, int contacts, int s, int i) {
  if (i >= MODES) return s * INTERIOR + i - MODES;
  return sides * INTERIOR + (s < contacts ? s : contacts + s) * MODES + i;
}

/* Where entry (i, j) of a symmetric matrix stands in its upper triangle. */
INLINE int entry(int i, int j) {
  return i < j ? i * (2 * TERMS - i - 1) / 2 + j : j * (2 * TERMS - j - 1) / 2 + i;
}

/* Reads some runs of a pack, of `length` numbers each. */
INLINE void gather(int runs, int length, const int32_t *starts, const double *from, Lanes *to) {
  EACH(r, runs) EACH(j, length) {
    const int32_t *at = starts + r * LANES;
    *to++ = (Lanes){from[at[0] + j], from[at[1] + j], from[at[2] + j], from[at[3] + j]};
  }
}

INLINE void gather_inner(int sides, int contacts, const int32_t *starts, const double *from, Lanes *to) {
  gather(sides, INTERIOR, starts, from, to);
  gather(contacts, MODES, starts + sides * LANES, from, to + sides * INTERIOR);
}

INLINE void store_inner(int sides, int contacts, const int32_t *starts, const Lanes *from, double *to) {
  EACH(s, sides) EACH(l, LANES) EACH(j, INTERIOR)
    to[starts[s * LANES + l] + j] = from[s * INTERIOR + j][l];
  EACH(s, contacts) EACH(l, LANES) EACH(j, MODES)
    to[starts[(sides + s) * LANES + l] + j] = from[sides * INTERIOR + s * MODES + j][l];
}

/* A matrix is read only once, and the processor by itself would fetch it too late. */
INLINE void fetch_ahead(int count, const Lanes *row) {
  for (int j = 0; j < count; j += 8 / LANES) __builtin_prefetch(row + j + AHEAD);
}

INLINE Lanes dot(int count, const Lanes *a, const Lanes *b) {
  fetch_ahead(count, a);
  Lanes sum = a[0] * b[0];
  for (int j = 1; j < count; j++) sum += a[j] * b[j];
  return sum;
}

void factor(int cells, int sides, int contacts, const double *masses, double gamma_dt,
            const double *operator, const int32_t *order, double *forwards, double *backwards,
            double *schur, double *work) {
  SIZES, all = inner + outer;
  const Lanes *mass = (const Lanes *)masses;
  Lanes *forward = (Lanes *)forwards, *backward = (Lanes *)backwards, *block = (Lanes *)work;
  for (long first = 0; first < cells; first += LANES, mass += sides * TRIANGLE) {
    const int live = cells - first < LANES ? cells - first : LANES;
    EACH(l, LANES) {
      const long cell = first + (l < live ? l : live - 1);
      const int32_t *rows = order + cell * all;
      EACH(i, all) EACH(j, all)
        block[i * all + j][l] = gamma_dt * operator[(cell * all + rows[i]) * all + rows[j]];
    }
    EACH(s, sides) EACH(i, TERMS) EACH(j, TERMS)
      block[place(sides, contacts, s, i) * all + place(sides, contacts, s, j)] +=
          mass[s * TRIANGLE + entry(i, j)];
    EACH(p, inner) { /* Gauss and Jordan's method, which leaves the inverse in place */
      Lanes *pivot = block + p * all;
      const Lanes inverse = 1 / pivot[p];
      EACH(j, all) pivot[j] *= inverse;
      pivot[p] = inverse;
      EACH(i, all) if (i != p) {
        Lanes *row = block + i * all;
        const Lanes multiple = row[p];
        EACH(j, all) row[j] -= multiple * pivot[j];
        row[p] = -multiple * inverse;
      }
    }
    EACH(i, all) EACH(j, inner) *forward++ = block[i * all + j];
    EACH(i, inner) EACH(j, outer) *backward++ = block[i * all + inner + j];
    EACH(l, live) EACH(i, outer) EACH(j, outer) *schur++ = block[(inner + i) * all + inner + j][l];
  }
}

/* Adds to one run of each of a pack's first `live` cells. */
INLINE void scatter_add(int live, int length, const int32_t *starts, const Lanes *from, double *to) {
  EACH(l, LANES) if (l < live) EACH(j, length) to[starts[l] + (long)j] += from[j][l];
}

INLINE void add_mass_times_shape(int cells, const int sides, const int contacts, const int32_t *starts,
                                 const Lanes *mass, const double *c, double *restrict load) {
  for (int live = cells; live > 0; live -= LANES) {
#pragma GCC unroll 4
    EACH(s, sides) {
      const int32_t *inside = starts + s * LANES;
      const int32_t *on_face = starts + (sides + (s < contacts ? s : contacts + s)) * LANES;
      Lanes local[TERMS], product[TERMS];
      fetch_ahead(TRIANGLE, mass);
      gather(1, MODES, on_face, c, local);
      gather(1, INTERIOR, inside, c, local + MODES);
      EACH(i, TERMS) {
        product[i] = mass[entry(i, 0)] * local[0];
        for (int j = 1; j < TERMS; j++) product[i] += mass[entry(i, j)] * local[j];
      }
      scatter_add(live, MODES, on_face, product, load);
      scatter_add(live, INTERIOR, inside, product + MODES, load);
      mass += TRIANGLE;
    }
    starts += (2 * sides + contacts) * LANES;
  }
}

void add_mass_times(int cells, int sides, int contacts, const int32_t *starts, const double *mass,
                    const double *c, double *load) {
  BY_SHAPE(add_mass_times_shape, starts, (const Lanes *)mass, c, load);
}

INLINE void condense_shape(int cells, const int sides, const int contacts, const int32_t *starts,
                           const Lanes *forward, double *right) {
  SIZES;
  for (int live = cells; live > 0; live -= LANES) {
    const int32_t *faces = starts + (sides + contacts) * LANES;
    Lanes given[MOST * TERMS], values[MOST * TERMS];
    gather_inner(sides, contacts, starts, right, given);
    EACH(i, inner) values[i] = dot(inner, forward + i * inner, given);
    store_inner(sides, contacts, starts, values, right);
    EACH(s, sides) {
      Lanes part[MODES];
      EACH(j, MODES) part[j] = dot(inner, forward + (inner + s * MODES + j) * inner, given);
      scatter_add(live, MODES, faces + s * LANES, part, right);
    }
    starts = faces + sides * LANES, forward += (inner + outer) * inner;
  }
}

void condense(int cells, int sides, int contacts, const int32_t *starts, const double *forward,
              double *right) {
  BY_SHAPE(condense_shape, starts, (const Lanes *)forward, right);
}

INLINE void recover_shape(int cells, const int sides, const int contacts, const int32_t *starts,
                          const Lanes *backward, double *c) {
  SIZES;
  for (long first = 0; first < cells; first += LANES) {
    Lanes faces[MOST * MODES], values[MOST * TERMS];
    gather(sides, MODES, starts + (sides + contacts) * LANES, c, faces);
    gather_inner(sides, contacts, starts, c, values);
    EACH(i, inner) values[i] -= dot(outer, backward + i * outer, faces);
    store_inner(sides, contacts, starts, values, c);
    starts += (2 * sides + contacts) * LANES, backward += inner * outer;
  }
}

void recover(int cells, int sides, int contacts, const int32_t *starts, const double *backward,
             double *c) {
  BY_SHAPE(recover_shape, starts, (const Lanes *)backward, c);
}
