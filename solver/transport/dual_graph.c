/* See dual_graph.h. */

#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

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
