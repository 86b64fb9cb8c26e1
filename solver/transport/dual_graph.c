/* See dual_graph.h. */

#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

/* The flux out of a node, along an entry of its list. */
INLINE double outward(const double *fluxes, int32_t link) {
  return link < 0 ? -fluxes[~link] : fluxes[link];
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
      if (outward(fluxes, link[entry]) < 0 && next[j] < 0) {
        path[++depth] = j;
        next[j] = start[j];
      }
    }
  }
}
