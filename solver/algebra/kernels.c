/* See kernels.h. */

#include <stdint.h>
#include <string.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ALL_CHUNKS (UINT64_MAX >> 1)
/* In narrower blocks, looking for zeros costs more than it saves. */
#define WIDE 100

typedef void ufcx_kernel(double *tensor, const double *w, const double *constants, const double *x,
                         const int *facets, const uint8_t *permutations, void *custom);

INLINE int is_zero(const double *values, int count) {
  uint64_t any = 0, bits;
  for (int j = 0; j < count; j++) {
    memcpy(&bits, values + j, sizeof bits);
    any |= bits;
  }
  return !any;
}

void tabulate(int entities, int kernels, const uintptr_t *addresses, const int32_t *facets,
              const double *w, int w_size, const double *x, int x_size,
              const int32_t *rows, int row_count, const int32_t *columns, int column_count,
              const int32_t *block_of, double *blocks, int height, int width) {
  static const uint8_t unpermuted[2] = {0, 0};
  double tensor[row_count * column_count];
  for (long i = 0; i < entities; i++, rows += row_count, columns += column_count) {
    memset(tensor, 0, sizeof tensor);
    for (int k = 0; k < kernels; k++, facets += 2)
      ((ufcx_kernel *)addresses[k])(tensor, w + i * w_size, NULL, x + i * x_size, facets,
                                    unpermuted, NULL);
    for (int r = 0; r < row_count; r++) {
      if (rows[r] < 0 || is_zero(tensor + r * column_count, column_count)) continue;
      double *row = blocks + ((long)block_of[i] * height + rows[r]) * width;
      for (int c = 0; c < column_count; c++)
        if (columns[c] >= 0) row[columns[c]] += tensor[r * column_count + c];
    }
  }
}

/* Gaussian elimination subtracts multiples of pivot rows from a row. Two things make it quick:
 *
 * - Updates are queued, and four are applied in one pass over the row.
 * - Zeros are skipped. The columns are grouped into at most 63 chunks of 2^shift, and each finished
 *   pivot row has a bit mask of its chunks that are not all zero. */
typedef struct {
  int count, shift;
  uint64_t chunks; /* the union of the queued rows' masks */
  double factor[4];
  const double *row[4];
} PendingUpdates;

INLINE uint64_t nonzero_chunks(const double *row, int from, int to, int shift) {
  uint64_t chunks = 0;
  for (int chunk = from >> shift; chunk << shift < to; chunk++) {
    const int low = MAX(from, chunk << shift), high = MIN(to, (chunk + 1) << shift);
    chunks |= (uint64_t)!is_zero(row + low, high - low) << chunk;
  }
  return chunks;
}

/* Subtracts the queued multiples from the columns of `row` between `from` and `to`. */
INLINE void apply_updates(PendingUpdates *w, double *restrict row, int from, int to) {
  if (!w->count) return;
  for (int k = w->count; k < 4; k++) w->factor[k] = 0, w->row[k] = w->row[0];
  const double f0 = w->factor[0], f1 = w->factor[1], f2 = w->factor[2], f3 = w->factor[3];
  const double *r0 = w->row[0], *r1 = w->row[1], *r2 = w->row[2], *r3 = w->row[3];
  while (w->chunks) { /* one run of set bits after another */
    const uint64_t past = w->chunks + (w->chunks & -w->chunks);
    const int low = __builtin_ctzll(w->chunks) << w->shift;
    const int high = __builtin_ctzll(past) << w->shift;
    for (int j = MAX(from, low); j < MIN(to, high); j++)
      row[j] = row[j] - f0 * r0[j] - f1 * r1[j] - f2 * r2[j] - f3 * r3[j];
    w->chunks &= past;
  }
  w->count = 0;
}

INLINE void queue_update(PendingUpdates *w, double factor, const double *other, uint64_t chunks,
                         double *row, int from, int to) {
  if (factor == 0) return;
  w->chunks |= chunks;
  w->factor[w->count] = factor;
  w->row[w->count++] = other;
  if (w->count == 4) apply_updates(w, row, from, to);
}

/* Forward elimination of the rows from `first` to `end`, one after another. A finished pivot row is
 * divided by its diagonal entry, which stays in place. */
INLINE void eliminate_forward(PendingUpdates *w, double *block, int first, int end, int width,
                              int pivots, int symmetric, uint64_t *chunks) {
  for (int r = first; r < end; r++) {
    double *row = block + r * width;
    const int above = MIN(r, pivots);
    const double *pivot = block;
    if (symmetric) {
      for (int p = 0; p < above; p++, pivot += width)
        queue_update(w, pivot[r] * pivot[p], pivot, chunks[p], row, r, width);
      apply_updates(w, row, r, width);
      for (int j = pivots; j < r; j++) row[j] = block[j * width + r];
    } else {
      for (int p = 0; p < above; p++, pivot += width) {
        double factor = row[p];
        if (w->chunks >> (p >> w->shift) & 1)
          for (int k = 0; k < w->count; k++) factor -= w->factor[k] * w->row[k][p];
        queue_update(w, factor, pivot, chunks[p], row, p + 1, width);
      }
      apply_updates(w, row, above, width);
    }
    if (r < pivots) {
      const double inverse = 1 / row[r];
      for (int j = r + 1; j < width; j++) row[j] *= inverse;
      chunks[r] = width < WIDE ? ALL_CHUNKS : nonzero_chunks(row, r + 1, width, w->shift);
    }
  }
}

/* Back substitution among these pivot rows. They then cause no fill before column `pivots`. */
INLINE void substitute_back(PendingUpdates *w, double *block, int first, int end, int width,
                            int pivots, uint64_t *chunks) {
  for (int r = end - 1; r >= first; r--) {
    double *row = block + r * width;
    for (int p = r + 1; p < end; p++)
      queue_update(w, row[p], block + p * width, chunks[p], row, pivots, width);
    apply_updates(w, row, pivots, width);
    memset(row + r + 1, 0, (end - r - 1) * sizeof *row);
    chunks[r] = ALL_CHUNKS & UINT64_MAX << (pivots >> w->shift);
  }
}

void eliminate(int count, double *blocks, int height, int width, int pivots, int first_kept,
               int symmetric) {
  PendingUpdates w = {.shift = 4};
  uint64_t chunks[pivots + 1];
  while (width >> w.shift >= 63) w.shift++;
  for (long i = 0; i < count; i++, blocks += height * width) {
    /* The last rows of a symmetric block take their factors from pivot rows not yet solved. */
    const int ends[] = {0, first_kept, symmetric ? height : pivots, height};
    for (int part = 0; part < 3; part++) {
      eliminate_forward(&w, blocks, ends[part], ends[part + 1], width, pivots, symmetric, chunks);
      substitute_back(&w, blocks, ends[part], MIN(ends[part + 1], pivots), width, pivots, chunks);
    }
  }
}

void multiply(int count, int height, int width, const double *matrices, const int32_t *rows,
              const int32_t *columns, const double *x, double *out) {
  double local[width + 1];
  for (long item = 0; item < count; item++, rows += height, columns += width) {
    for (int j = 0; j < width; j++) local[j] = x[columns[j]];
    for (int i = 0; i < height; i++, matrices += width) {
      double sums[3] = {0}; /* independent, so that the additions can overlap */
      int j = 0;
      for (; j + 2 < width; j += 3)
        for (int k = 0; k < 3; k++) sums[k] += matrices[j + k] * local[j + k];
      for (; j < width; j++) sums[0] += matrices[j] * local[j];
      out[rows[i]] += sums[0] + sums[1] + sums[2];
    }
  }
}

int flush_subnormals(int on) {
#if defined(__SSE2__)
  const unsigned bits = 0x8040; /* flush to zero, and denormals are zero */
  const unsigned before = _mm_getcsr();
  _mm_setcsr(on ? before | bits : before & ~bits);
  return (before & bits) != 0;
#else
  return on;
#endif
}
