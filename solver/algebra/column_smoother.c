/* See column_smoother.h. */

#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* sums += the product of strip s with x. */
INLINE void add_product(const uintptr_t *rows, const int32_t *faces, const int32_t *spans, long s,
                        const double *x, double *restrict sums) {
  const double *strip = (const double *)rows[s];
  const int width = (spans[2 * s + 1] - spans[2 * s]) * SIZE;
  double terms[SIZE][SIZE] = {{0}}; /* independent, so that the additions can overlap */
  if (!strip) return;
  for (int k = spans[2 * s]; k < spans[2 * s + 1]; k++, strip += SIZE) {
    const double *values = x + (long)faces[k] * SIZE;
    for (int i = 0; i < SIZE; i++)
      for (int j = 0; j < SIZE; j++) terms[i][j] += strip[i * width + j] * values[j];
  }
  for (int i = 0; i < SIZE; i++)
    for (int j = 0; j < SIZE; j++) sums[i] += terms[i][j];
}

void multiply_strips(const uintptr_t *rows, const int32_t *faces, const int32_t *spans, int count,
                     const int32_t *chosen, const double *x, double *y) {
  for (int k = 0; k < count; k++)
    add_product(rows, faces, spans, chosen[k], x, y + (long)faces[chosen[k]] * SIZE);
}

void find_envelopes(const int32_t *faces, const int32_t *spans, const int32_t *strips, int patches,
                    const int32_t *starts, const int32_t *members, int32_t *place, int32_t *reach) {
  for (int p = 0; p < patches; p++) {
    for (int m = starts[p]; m < starts[p + 1]; m++) place[members[m]] = m;
    for (int m = starts[p]; m < starts[p + 1]; m++) {
      reach[m] = 0;
      for (int side = 0; side < 3; side++) {
        const long s = strips[3L * members[m] + side];
        if (s < 0) continue;
        for (int k = spans[2 * s]; k < spans[2 * s + 1]; k++)
          if (place[faces[k]] >= 0) reach[m] = MAX(reach[m], m - place[faces[k]]);
      }
    }
    for (int m = starts[p]; m < starts[p + 1]; m++) place[members[m]] = -1;
  }
}

/* The entries of L in the row of a patch's unknown i; its column of U has as many. */
INLINE int length(const int32_t *reach, int i) { return reach[i / SIZE] * SIZE + i % SIZE; }

/* Where a patch keeps its entry (i, j). */
INLINE double *entry(double *work, double *pivots, const uintptr_t *begins, const int32_t *reach,
                     int i, int j) {
  if (i == j) return pivots + i;
  if (i > j) return work + begins[i] + length(reach, i) - (i - j);
  return work + begins[j] + 2 * length(reach, j) - (j - i);
}

/* Turns the n rows and columns of a patch's matrix into L, U and 1 / D. */
INLINE void factor(int n, double *work, double *pivots, const uintptr_t *begins,
                   const int32_t *reach) {
  for (int i = 0; i < n; i++) {
    /* Indexed by the other unknown, from `low` on. They hold L D and D U at first. */
    const int low = i - length(reach, i);
    double *row = work + begins[i] - low, *column = row + (i - low);
    for (int j = low; j < i; j++) {
      const int its_low = j - length(reach, j);
      const double *its_row = work + begins[j] - its_low, *its_column = its_row + (j - its_low);
      double in_row = row[j], in_column = column[j];
      for (int k = MAX(low, its_low); k < j; k++) {
        in_row -= row[k] * its_column[k];
        in_column -= its_row[k] * column[k];
      }
      row[j] = in_row, column[j] = in_column;
    }
    double pivot = pivots[i];
    for (int j = low; j < i; j++) {
      row[j] *= pivots[j];
      pivot -= row[j] * column[j];
      column[j] *= pivots[j];
    }
    pivots[i] = 1 / pivot;
  }
}

void factor_patches(const uintptr_t *rows, const int32_t *faces, const int32_t *spans,
                    const int32_t *strips, const int32_t *starts, const int32_t *members,
                    const int32_t *reach, const uintptr_t *offsets, const double *scale,
                    float *factors, double *pivots, int patches, int32_t *place, double *work,
                    uintptr_t *begins) {
  for (int p = 0; p < patches; p++) {
    const int count = starts[p + 1] - starts[p];
    const int32_t *own = members + starts[p], *own_reach = reach + starts[p];
    double *own_pivots = pivots + (long)starts[p] * SIZE;
    long entries = 0;
    for (int i = 0; i < count * SIZE; i++) {
      begins[i] = entries;
      entries += 2 * length(own_reach, i);
      own_pivots[i] = scale[(long)own[i / SIZE] * SIZE + i % SIZE] == 0;
    }
    memset(work, 0, entries * sizeof *work);

    for (int m = 0; m < count; m++) place[own[m]] = m;
    for (int m = 0; m < count; m++)
      for (int side = 0; side < 3; side++) {
        const long s = strips[3L * own[m] + side];
        if (s < 0 || !rows[s]) continue;
        const double *strip = (const double *)rows[s], *of_rows = scale + (long)own[m] * SIZE;
        const int width = (spans[2 * s + 1] - spans[2 * s]) * SIZE;
        for (int k = spans[2 * s]; k < spans[2 * s + 1]; k++, strip += SIZE) {
          const int other = place[faces[k]];
          const double *of_columns = scale + (long)faces[k] * SIZE;
          if (other < 0) continue;
          for (int i = 0; i < SIZE; i++)
            for (int j = 0; j < SIZE; j++)
              *entry(work, own_pivots, begins, own_reach, m * SIZE + i, other * SIZE + j) +=
                  of_rows[i] * strip[i * width + j] * of_columns[j];
        }
      }
    for (int m = 0; m < count; m++) place[own[m]] = -1;

    factor(count * SIZE, work, own_pivots, begins, own_reach);
    for (long k = 0; k < entries; k++) factors[offsets[p] + k] = work[k];
  }
}

/* One member's step of the forward substitution. `t` points at its unknowns, and `before` others
 * are within its reach. Returns where the next member's factors begin. */
INLINE const float *substitute_forward(const float *restrict factors, int before,
                                       double *restrict t) {
  const float *row[SIZE];
  double terms[SIZE][SIZE] = {{0}};
  for (int i = 0; i < SIZE; factors += 2 * (before + i), i++) row[i] = factors + before;
  for (int k = -before; k < 0; k += SIZE)
    for (int i = 0; i < SIZE; i++)
      for (int j = 0; j < SIZE; j++) terms[i][j] += row[i][k + j] * t[k + j];
  for (int i = 0; i < SIZE; i++) {
    for (int j = 0; j < SIZE; j++) t[i] -= terms[i][j];
    for (int j = 0; j < i; j++) t[i] -= row[i][j] * t[j];
  }
  return factors;
}

/* The same for the back substitution. It takes where the member's factors end, and returns where
 * they begin. */
INLINE const float *substitute_back(const float *restrict factors, int before, double *restrict t) {
  const float *column[SIZE];
  double solved[SIZE];
  for (int i = SIZE - 1; i >= 0; factors -= 2 * (before + i), i--) {
    column[i] = factors - i;
    solved[i] = t[i];
    for (int j = 0; j < i; j++) t[j] -= column[i][j] * solved[i];
  }
  for (int k = -before; k < 0; k += SIZE)
    for (int j = k; j < k + SIZE; j++) {
      double value = t[j];
      for (int i = 0; i < SIZE; i++) value -= column[i][j] * solved[i];
      t[j] = value;
    }
  return factors;
}

void sweep_patches(const uintptr_t *rows, const int32_t *faces, const int32_t *spans,
                   const int32_t *strips, const int32_t *starts, const int32_t *members,
                   const int32_t *reach, const uintptr_t *offsets, const double *scale,
                   const float *factors, const double *pivots, int first, int end, int step,
                   const double *b, double *x, double *work) {
  for (int p = first; p != end; p += step) {
    const int count = starts[p + 1] - starts[p];
    const int32_t *own = members + starts[p], *own_reach = reach + starts[p];
    const float *next = factors + offsets[p];
    for (int m = 0; m < count; m++) {
      const long face = own[m];
      double product[SIZE] = {0};
      for (int side = 0; side < 2; side++)
        if (strips[3 * face + side] >= 0)
          add_product(rows, faces, spans, strips[3 * face + side], x, product);
      for (int i = 0; i < SIZE; i++)
        work[m * SIZE + i] = scale[face * SIZE + i] * (b[face * SIZE + i] - product[i]);
      next = substitute_forward(next, own_reach[m] * SIZE, work + m * SIZE);
    }
    for (int i = 0; i < count * SIZE; i++) work[i] *= pivots[(long)starts[p] * SIZE + i];
    for (int m = count - 1; m >= 0; m--) {
      const long face = own[m];
      next = substitute_back(next, own_reach[m] * SIZE, work + m * SIZE);
      for (int i = 0; i < SIZE; i++)
        x[face * SIZE + i] += scale[face * SIZE + i] * work[m * SIZE + i];
    }
  }
}
