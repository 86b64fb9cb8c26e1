/* See sweeps.h. The compiler is given the number of SLOTS. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

INLINE void sum_slots(long size, const int known, const double *restrict weights, double *history,
                      double *out) {
#pragma GCC ivdep
  for (long i = 0; i < size; i++) {
    double sum = 0;
    for (int k = 0; k < known; k++) sum += weights[k] * history[2 * size * k + i];
    out[i] = sum;
  }
}

void extrapolate(int size, int known, const double *weights, double *history, int target,
                 const double *right, double *residual) {
  double *guess = history + 2L * size * target;
  for (long part = 0; part < 2; part++)
    if (known == SLOTS) sum_slots(size, SLOTS, weights, history + part * size, guess + part * size);
    else sum_slots(size, known, weights, history + part * size, guess + part * size);
  for (long i = 0; i < size; i++) residual[i] = right[i] - guess[size + i];
}

/* Without their signs, numbers are in the order of their bits, and NaN comes last. */
INLINE int64_t larger(int64_t most, double value) {
  int64_t bits;
  memcpy(&bits, &value, sizeof bits);
  bits &= INT64_MAX;
  return bits > most ? bits : most;
}

void misfit(int faces, int fields, int modes, const double *weights, double *restrict residual,
            double *sizes, const double *right, const double *product, const double *x) {
  if (fields == 1) modes *= faces, faces = 1;
  for (int field = 0; field < fields; field++) {
    int64_t left = 0, size = 0;
    for (long first = field * modes; first < (long)faces * fields * modes; first += fields * modes)
      for (long i = first; i < first + modes; i++) {
        residual[i] = right[i] - product[i];
        left = larger(left, weights[i] * residual[i]);
        size = larger(size, x[i]);
      }
    memcpy(sizes + field, &left, sizeof left);
    memcpy(sizes + fields + field, &size, sizeof size);
  }
  for (int i = 0; i < 2 * fields; i++)
    if (isnan(sizes[i])) sizes[i] = INFINITY;
}
