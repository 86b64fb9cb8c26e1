/* The loops over the dual cells of one rank, and over the links between them. */

/* For each node, the sum of the fluxes out of it, `net`, and of the positive ones, `exports`.
 * Entry i of the nodes' lists is flux `link[i]` times `sign[i]`, and is left in `outward`. */
void balance(int nodes, const int32_t *start, const int32_t *link, const double *sign,
             const double *fluxes, double *outward, double *net, double *exports);

/* Removes deficits. A node raises its `cut`, the fraction of its `exports` that it holds back, by
 * what its `room` is below zero, and by a part of its `loss`, which is what others hold back from
 * it. It ignores less than `slack`. Entries `start[i]` to `start[i + 1]` of `other` and `outward`
 * are node i's links. Nodes act in `order`, of which `position` is the inverse. What shared ones
 * lose is left in `pending`. Returns the number of times that a node acted. */
long hold_back(int nodes, const int32_t *start, const int32_t *other, const double *outward,
               const double *exports, const double *room, const double *slack,
               const uint8_t *shared, const int32_t *position, const int32_t *order, double *loss,
               double *cut, double *pending, uint8_t *waiting);

/* Gives each node a `position`, so that as far as cycles allow, it comes after those upstream of
 * it. The links are as in hold_back; `work` has room for 2 * nodes numbers. */
void downwind(int nodes, const int32_t *start, const int32_t *other, const double *outward,
              int32_t *position, int32_t *work);
