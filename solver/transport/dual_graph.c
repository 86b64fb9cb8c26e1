/* See dual_graph.h. */

#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* The flux out of a node, along an entry of its list. */
INLINE double outward(const double *fluxes, int32_t link) {
  return link < 0 ? -fluxes[~link] : fluxes[link];
}

void find_exports(int links, const int32_t *source, const int32_t *target, const double *water,
                  const double *fluxes, double bound, double sign, double *restrict beyond,
                  double *restrict exports) {
  for (long k = 0; k < links; k++) {
    const double flux = beyond[k] = sign * (fluxes[k] - bound * water[k]);
    const int32_t ends[2] = {target[k], source[k]};
    exports[ends[flux > 0]] += __builtin_fabs(flux);
  }
}

void withhold(int links, const int32_t *source, const int32_t *target, const double *cut,
              double sign, double *restrict beyond, double *restrict fluxes, double *restrict gain) {
  for (long k = 0; k < links; k++) {
    const int32_t ends[2] = {target[k], source[k]};
    const double held = beyond[k] *= sign * cut[ends[beyond[k] > 0]];
    fluxes[k] -= held;
    gain[source[k]] += held;
    gain[target[k]] -= held;
  }
}

/* The part of its loss that a node hands on. It bears a hundredth of its room, and else the share
 * that it would not have flushed out in the step; at least 1/32, so that an eddy's cycle ends. */
INLINE double handed_on(double room, double loss, double exports) {
  const double share = 32 * room > exports ? room / exports : 1.0 / 32;
  const double borne = share * loss > room / 100 ? share * loss : room / 100;
  return loss - (borne < room ? borne : room);
}

int hold_back(int nodes, const int32_t *start, const int32_t *other, const int32_t *link,
              const uint8_t *shared, const int32_t *position, const int32_t *order,
              const double *beyond, const double *exports, const double *room, const double *slack,
              double *loss, double *cut, double *pending, uint8_t *waiting) {
  int has_passed_on = 0;
  for (int i = 0; i < nodes; i++)
    if ((pending[i] > 0) | ((room[i] < -slack[i]) & (cut[i] == 0))) {
      loss[i] += pending[i];
      pending[i] = 0;
      waiting[position[i]] = 1;
    }
  /* Sweeps along the fluxes. Past this many turns the caller gets control back, and calls again. */
  uint8_t *next = waiting;
  for (long turns = 0; turns <= 64L * nodes; turns++) {
    next = memchr(next, 1, waiting + nodes - next);
    if (!next && !(next = memchr(waiting, 1, nodes))) return has_passed_on;
    const int i = order[next - waiting];
    *next = 0;
    if (cut[i] == 1 || !(exports[i] > 0)) continue;
    const double wanted = handed_on(room[i], loss[i], exports[i]), before = cut[i];
    if (!(wanted > (1 + 1e-15) * before * exports[i] + slack[i])) continue;
    cut[i] = wanted < exports[i] ? wanted / exports[i] : 1;
    for (int entry = start[i]; entry < start[i + 1]; entry++) {
      const int j = other[entry];
      const double flux = outward(beyond, link[entry]);
      if (j == nodes || flux <= 0) continue;
      (shared[j] ? pending : loss)[j] += (cut[i] - before) * flux;
      has_passed_on |= shared[j];
      waiting[position[j]] |= !shared[j];
    }
  }
  return 1;
}

/* A depth-first search upstream, which places each node once its sources are placed. */
void downwind(int nodes, const int32_t *start, const int32_t *other, const int32_t *link,
              const double *fluxes, int32_t *position, int32_t *work) {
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
      const int entry = next[i]++, j = other[entry];
      if (j < nodes && outward(fluxes, link[entry]) < 0 && next[j] < 0) {
        path[++depth] = j;
        next[j] = start[j];
      }
    }
  }
}
