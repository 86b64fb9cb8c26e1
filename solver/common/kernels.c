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

/* Where side s has its edge moments among a cell's unknowns. `taken` counts those on contacts. */
INLINE int edge_place(int sides, int inner, int s, const int32_t *dofs, const int32_t *columns,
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
      const int edge = edge_place(sides, inner, s, dofs + t * DIMENSION, columns, &taken);
      int place[DIMENSION];
      for (int i = 0; i < DIMENSION; i++) place[i] = i + (i < MODES ? edge : s * INTERIOR - MODES);
      for (int i = 0; i < DIMENSION; i++)
        for (int j = 0; j < DIMENSION; j++)
          blocks[place[i] * width + place[j]] += mass[(t * DIMENSION + i) * DIMENSION + j];
    }
}

INLINE void condense_shape(int cells, const int sides, const int inner, const int32_t *first,
                           const int32_t *dofs, const double *mass, const int32_t *columns,
                           const double *forward, const double *c, double *restrict out) {
  const int all = inner + sides * MODES, interior = sides * INTERIOR;
  for (long cell = 0; cell < cells; cell++, columns += all, forward += inner * all) {
    double *inside = out + columns[0];
    double load[4 * DIMENSION], result[4 * (DIMENSION + MODES)];
    for (int j = 0; j < all; j++) result[j] = 0;
    for (int s = 0, taken = 0; s < sides; s++) {
      const long t = first[cell] + s;
      double local[DIMENSION], stored[DIMENSION] = {0};
      gather(dofs + t * DIMENSION, c, local);
      add_product(DIMENSION, DIMENSION, mass + t * DIMENSION * DIMENSION, local, stored);
      const int edge = edge_place(sides, inner, s, dofs + t * DIMENSION, columns, &taken);
      for (int j = 0; j < MODES; j++)
        if (edge < inner) load[edge + j] = out[columns[edge] + j] + stored[j];
        else result[edge + j] = stored[j];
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
#define BY_SHAPE(function, ...)                                                                \
  if (inner == 3 * INTERIOR && sides == 3) function(cells, 3, 3 * INTERIOR, __VA_ARGS__);      \
  else if (inner == 4 * INTERIOR && sides == 4) function(cells, 4, 4 * INTERIOR, __VA_ARGS__); \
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
    double edge[4 * MODES], change[4 * DIMENSION];
    for (int s = 0; s < outer; s += MODES)
      for (int j = 0; j < MODES; j++) edge[s + j] = c[columns[inner + s] + j];
    for (int j = 0; j < inner; j++) change[j] = 0;
    add_product(inner, outer, backward, edge, change);
    for (int j = 0; j < sides * INTERIOR; j++) c[columns[0] + j] -= change[j];
    for (int j = sides * INTERIOR; j < inner; j++) c[columns[j]] -= change[j];
  }
}

void recover(int cells, int sides, int inner, const int32_t *columns, const double *backward,
             double *c) {
  BY_SHAPE(recover_shape, columns, backward, c);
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
    const int node = dofs[0] / MODES;
    double local[DIMENSION], least = low[node], most = high[node];
    gather(dofs, c, local);
    for (int p = 0; p < points; p++) {
      double value = 0;
      for (int j = 0; j < DIMENSION; j++) value += basis[p * DIMENSION + j] * local[j];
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

void rescale(int nodes, int triangles, const int32_t *dofs, const double *factor,
             const double *shift, double *c) {
  for (long i = 0; i < nodes; i++) rescale_moments(c + i * MODES, MODES, factor[i], shift[i]);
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

/* The part of its loss that a node hands on. It bears a hundredth of its room, and else the share
 * that it would not have flushed out in the step; at least 1/32, so that an eddy's cycle ends. */
INLINE double handed_on(double room, double loss, double exports) {
  const double share = 32 * room > exports ? room / exports : 1.0 / 32;
  const double borne = share * loss > room / 100 ? share * loss : room / 100;
  return loss - (borne < room ? borne : room);
}

long hold_back(int nodes, const int32_t *start, const int32_t *other, const double *outward,
               const double *exports, const double *room, const double *slack,
               const uint8_t *shared, const int32_t *position, const int32_t *order, double *loss,
               double *cut, double *pending, uint8_t *waiting) {
#define NEEDY(i)                                                   \
  ((loss[i] > 0 || room[i] < 0) && cut[i] < 1 && exports[i] > 0 && \
   handed_on(room[i], loss[i], exports[i]) > (1 + 1e-15) * cut[i] * exports[i] + slack[i])
  long turns = 0;
  for (int i = 0; i < nodes; i++) waiting[position[i]] = NEEDY(i);
  /* Sweeps along the fluxes. Past this many turns the caller gets control back, and calls again. */
  for (uint8_t *next = waiting; turns < 64L * nodes; turns++) {
    next = memchr(next, 1, waiting + nodes - next);
    if (!next && !(next = memchr(waiting, 1, nodes))) break;
    const int i = order[next - waiting];
    const double wanted = handed_on(room[i], loss[i], exports[i]) / exports[i], before = cut[i];
    cut[i] = wanted < 1 ? wanted : 1;
    *next = 0;
    for (int link = start[i]; link < start[i + 1]; link++) {
      const int j = other[link];
      if (j < 0 || outward[link] <= 0) continue;
      (shared[j] ? pending : loss)[j] += (cut[i] - before) * outward[link];
      if (!shared[j] && NEEDY(j)) waiting[position[j]] = 1;
    }
  }
  return turns;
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
