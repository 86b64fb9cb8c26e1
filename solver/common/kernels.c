/* Compiled once for each DEGREE, so that the small loops have fixed lengths. See kernels.h. */

#include <stdint.h>
#include <string.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

enum {
  MODES = DEGREE + 1,
  INTERIOR = DEGREE * (DEGREE + 1) / 2,
  DIMENSION = MODES + INTERIOR,
};

#define INLINE static inline __attribute__((always_inline))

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

void tabulate(int items, int kernels, const uintptr_t *addresses, const int32_t *facets,
              const double *w, int w_size, const double *x, int x_size,
              const int32_t *rows, int row_count, const int32_t *columns, int column_count,
              const int32_t *block_of, double *blocks, int height, int width) {
  static const uint8_t unpermuted[2] = {0, 0};
  double tensor[row_count * column_count];
  for (long i = 0; i < items; i++, rows += row_count, columns += column_count) {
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

/* Multiples of rows that wait to be taken from another row, four in one pass over it. */
typedef struct {
  int count;
  double factor[4];
  const double *row[4];
} Waiting;

INLINE void flush(Waiting *w, double *restrict row, int from, int to) {
  if (!w->count) return;
  for (int k = w->count; k < 4; k++) w->factor[k] = 0, w->row[k] = w->row[0];
  const double f0 = w->factor[0], f1 = w->factor[1], f2 = w->factor[2], f3 = w->factor[3];
  const double *r0 = w->row[0], *r1 = w->row[1], *r2 = w->row[2], *r3 = w->row[3];
  for (int j = from; j < to; j++)
    row[j] = row[j] - f0 * r0[j] - f1 * r1[j] - f2 * r2[j] - f3 * r3[j];
  w->count = 0;
}

INLINE void subtract(Waiting *w, double factor, const double *other, double *row, int from, int to) {
  if (factor == 0) return;
  w->factor[w->count] = factor;
  w->row[w->count++] = other;
  if (w->count == 4) flush(w, row, from, to);
}

/* Row by row. A finished pivot row is divided by its diagonal entry, which stays in place. */
INLINE void reduce_rows(double *block, int height, int width, int pivots, int symmetric) {
  Waiting w = {0};
  for (int r = 0; r < height; r++) {
    double *row = block + r * width;
    const int above = r < pivots ? r : pivots;
    const double *pivot = block;
    if (symmetric) {
      for (int p = 0; p < above; p++, pivot += width)
        subtract(&w, pivot[r] * pivot[p], pivot, row, r, width);
      flush(&w, row, r, width);
      for (int j = pivots; j < r; j++) row[j] = block[j * width + r];
    } else {
      for (int p = 0; p < above; p++, pivot += width) {
        double factor = row[p];
        for (int k = 0; k < w.count; k++) factor -= w.factor[k] * w.row[k][p];
        subtract(&w, factor, pivot, row, p + 1, width);
      }
      flush(&w, row, above, width);
    }
    if (r < pivots) {
      const double inverse = 1 / row[r];
      for (int j = r + 1; j < width; j++) row[j] *= inverse;
    }
  }
}

void eliminate(int count, double *blocks, int height, int width, int pivots, int first_kept,
               int symmetric) {
  Waiting w = {0};
  for (long i = 0; i < count; i++, blocks += height * width) {
    reduce_rows(blocks, height, width, pivots, symmetric);
    for (int r = pivots - 2; r >= first_kept; r--) {
      double *row = blocks + r * width;
      for (int p = r + 1; p < pivots; p++)
        subtract(&w, row[p], blocks + p * width, row, pivots, width);
      flush(&w, row, pivots, width);
    }
  }
}

void gather_dot(int count, int width, const double *weights, const int32_t *columns,
                const int32_t *rows, const double *x, double *out) {
  for (long i = 0; i < count; i++, weights += width, columns += width) {
    double sum = 0;
    for (int j = 0; j < width; j++) sum += weights[j] * x[columns[j]];
    out[rows[i]] += sum;
  }
}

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

INLINE void condense_shape(int cells, const int sides, const int32_t *dofs, const double *mass,
                           const double *forward, const double *c, double *restrict out) {
  const int inner = sides * INTERIOR, all = sides * DIMENSION;
  for (long cell = 0; cell < cells; cell++, dofs += all, forward += inner * all) {
    double *interior = out + dofs[MODES];
    double load[4 * INTERIOR], result[4 * DIMENSION];
    for (int s = 0; s < sides; s++, mass += DIMENSION * DIMENSION) {
      double local[DIMENSION], stored[DIMENSION] = {0};
      gather(dofs + s * DIMENSION, c, local);
      add_product(DIMENSION, DIMENSION, mass, local, stored);
      for (int j = 0; j < MODES; j++) result[inner + s * MODES + j] = stored[j];
      for (int j = 0; j < INTERIOR; j++) {
        load[s * INTERIOR + j] = interior[s * INTERIOR + j] + stored[MODES + j];
        result[s * INTERIOR + j] = 0;
      }
    }
    add_product(all, inner, forward, load, result);
    for (int j = 0; j < inner; j++) interior[j] = result[j];
    for (int s = 0; s < sides; s++)
      for (int j = 0; j < MODES; j++) out[dofs[s * DIMENSION] + j] += result[inner + s * MODES + j];
  }
}

void condense(int cells, int sides, const int32_t *dofs, const double *mass,
              const double *forward, const double *c, double *out) {
  if (sides == 3) condense_shape(cells, 3, dofs, mass, forward, c, out);
  else condense_shape(cells, 4, dofs, mass, forward, c, out);
}

INLINE void recover_shape(int cells, const int sides, const int32_t *dofs, const double *backward,
                          double *c) {
  const int inner = sides * INTERIOR, outer = sides * MODES;
  for (long cell = 0; cell < cells; cell++, dofs += inner + outer, backward += inner * outer) {
    double edge[4 * MODES], change[4 * INTERIOR] = {0};
    for (int s = 0; s < sides; s++)
      for (int j = 0; j < MODES; j++) edge[s * MODES + j] = c[dofs[s * DIMENSION] + j];
    add_product(inner, outer, backward, edge, change);
    for (int j = 0; j < inner; j++) c[dofs[MODES] + j] -= change[j];
  }
}

void recover(int cells, int sides, const int32_t *dofs, const double *backward, double *c) {
  if (sides == 3) recover_shape(cells, 3, dofs, backward, c);
  else recover_shape(cells, 4, dofs, backward, c);
}

double square_integral(int triangles, const int32_t *dofs, const double *area, const double *gram,
                       const double *c) {
  double total = 0;
  for (long t = 0; t < triangles; t++, dofs += DIMENSION) {
    double local[DIMENSION], weighted[DIMENSION] = {0}, sum = 0;
    gather(dofs, c, local);
    add_product(DIMENSION, DIMENSION, gram, local, weighted);
    for (int j = 0; j < DIMENSION; j++) sum += weighted[j] * local[j];
    total += area[t] * sum;
  }
  return total;
}

void extremes(int triangles, const int32_t *dofs, int points, const double *basis, const double *c,
              double *low, double *high) {
  for (long t = 0; t < triangles; t++, dofs += DIMENSION) {
    const int edge = dofs[0] / MODES;
    double local[DIMENSION], least = low[edge], most = high[edge];
    gather(dofs, c, local);
    for (int p = 0; p < points; p++) {
      double value = 0;
      for (int j = 0; j < DIMENSION; j++) value += basis[p * DIMENSION + j] * local[j];
      least = value < least ? value : least;
      most = value > most ? value : most;
    }
    low[edge] = least;
    high[edge] = most;
  }
}

/* The first moment of each kind is a mean, so a constant adds to it alone. */
INLINE void rescale_moments(double *moments, int count, double factor, double shift) {
  for (int j = 0; j < count; j++) moments[j] *= factor;
  moments[0] += shift;
}

void rescale(int edges, int triangles, const int32_t *dofs, const double *factor,
             const double *shift, double *c) {
  for (long e = 0; e < edges; e++) rescale_moments(c + e * MODES, MODES, factor[e], shift[e]);
  for (long t = 0; t < triangles; t++, dofs += DIMENSION)
    rescale_moments(c + dofs[MODES], INTERIOR, factor[dofs[0] / MODES], shift[dofs[0] / MODES]);
}

void balance(int nodes, const int32_t *start, const int32_t *link, const double *sign,
             const double *fluxes, double *outward, double *net, double *exports) {
  for (int i = 0; i < nodes; i++) {
    double sum = 0, size = 0;
    for (int entry = start[i]; entry < start[i + 1]; entry++) {
      const double flux = outward[entry] = sign[entry] * fluxes[link[entry]];
      sum += flux;
      size += flux > 0 ? flux : 0;
    }
    net[i] = sum;
    exports[i] = size;
  }
}

long hold_back(int nodes, const int32_t *start, const int32_t *other, const double *outward,
               const double *exports, const double *slack, const uint8_t *shared, double *room,
               double *cut, double *pending, int32_t *queue, uint8_t *queued) {
#define NEEDY(i) (room[i] < -slack[i] && cut[i] < 1 && exports[i] > 0)
  long head = 0, tail = 0;
  for (int i = 0; i < nodes; i++) queued[i] = NEEDY(i);
  for (int i = 0; i < nodes; i++)
    if (queued[i] && shared[i]) queue[tail++] = i;
  for (int i = 0; i < nodes; i++)
    if (queued[i] && !shared[i]) queue[tail++] = i;
  /* The queue is a ring. Past this many turns the caller gets control back, and calls again. */
  for (; head < tail && head < 64L * nodes; head++) {
    const int i = queue[head % nodes];
    const double wanted = -room[i] / exports[i];
    const double more = wanted < 1 - cut[i] ? wanted : 1 - cut[i];
    cut[i] = more == wanted ? cut[i] + more : 1;
    room[i] += more * exports[i];
    queued[i] = 0;
    for (int link = start[i]; link < start[i + 1]; link++) {
      const int j = other[link];
      if (j < 0 || outward[link] <= 0) continue;
      (shared[j] ? pending : room)[j] -= more * outward[link];
      if (!shared[j] && !queued[j] && NEEDY(j)) {
        queue[tail++ % nodes] = j;
        queued[j] = 1;
      }
    }
  }
  return head;
#undef NEEDY
}

int flush_subnormals(int on) {
#if defined(__SSE2__)
  const unsigned bits = 0x8040, before = _mm_getcsr();
  _mm_setcsr(on ? before | bits : before & ~bits);
  return (before & bits) != 0;
#else
  return on;
#endif
}

/* A depth-first search upstream, which places each node once its sources are placed. */
void downwind(int nodes, const int32_t *start, const int32_t *other, const double *outward,
              int32_t *position, int32_t *work) {
  int32_t *path = work, *next = work + nodes;
  int placed = 0;
  for (int i = 0; i < nodes; i++) next[i] = -1;
  for (int root = 0; root < nodes; root++) {
    if (next[root] >= 0) continue;
    int depth = 0;
    path[0] = root;
    next[root] = start[root];
    while (depth >= 0) {
      const int i = path[depth];
      if (next[i] == start[i + 1]) {
        position[i] = placed++;
        depth--;
        continue;
      }
      const int link = next[i]++, j = other[link];
      if (j >= 0 && outward[link] < 0 && next[j] < 0) {
        path[++depth] = j;
        next[j] = start[j];
      }
    }
  }
}
