/* See dual_graph.h. */

#include <stdint.h>

enum { UNVISITED = -1 };

/* The postorder of a depth-first search upstream: a node is placed once its sources are. */
void sort_downwind(int nodes, const int32_t *starts, const int32_t *neighbours,
                   const double *outflows, int32_t *position, int32_t *work) {
  int32_t *path = work;         /* the stack of nodes from the root */
  int32_t *next = work + nodes; /* for each node, the next entry of its list to look at */
  int placed = 0;
  for (int node = 0; node < nodes; node++) next[node] = UNVISITED;
  for (int root = 0; root < nodes; root++) {
    if (next[root] != UNVISITED) continue;
    int depth = 0;
    path[0] = root;
    next[root] = starts[root];
    while (depth >= 0) {
      const int node = path[depth];
      if (next[node] == starts[node + 1]) {
        position[node] = placed++;
        depth--;
        continue;
      }
      const int entry = next[node]++;
      const int neighbour = neighbours[entry];
      if (outflows[entry] < 0 && next[neighbour] == UNVISITED) {
        path[++depth] = neighbour;
        next[neighbour] = starts[neighbour];
      }
    }
  }
}
