/* The loops over the dual cells of one rank, and over the links between them.
 *
 * A link's flux counts from its `source` to its `target`. A way out has the target `nodes`, so
 * arrays that targets index have one more entry. Entries `start[i]` to `start[i + 1]` of `other`
 * and `link` are node i's neighbours and links; a link to the node is there as its complement.
 */

/* Gives each node a `position`, so that as far as cycles allow, it comes after those upstream of
 * it. `work` has room for 2 * nodes numbers. */
void downwind(int nodes, const int32_t *start, const int32_t *other, const int32_t *link,
              const double *fluxes, int32_t *position, int32_t *work);

/* `beyond` gets sign * (fluxes - bound * water); what goes out of a node is added to `exports`. */
void find_exports(int links, const int32_t *source, const int32_t *target, const double *water,
                  const double *fluxes, double bound, double sign, double *beyond, double *exports);

/* Removes deficits. A node raises its `cut`, the fraction of its `exports` that it holds back, by
 * what its `room` is below zero, and by a part of its `loss`, which is what others hold back from
 * it. It ignores less than `slack`. Nodes act in `order`, of which `position` is the inverse. What
 * shared ones lose is left in `pending`, where the next call takes it up. `waiting` starts as
 * zeros. Returns whether another call is needed. */
int hold_back(int nodes, const int32_t *start, const int32_t *other, const int32_t *link,
              const uint8_t *shared, const int32_t *position, const int32_t *order,
              const double *beyond, const double *exports, const double *room, const double *slack,
              double *loss, double *cut, double *pending, uint8_t *waiting);

/* Takes what is held back from `fluxes`, leaves it in `beyond`, and adds it to each node's `gain`. */
void withhold(int links, const int32_t *source, const int32_t *target, const double *cut,
              double sign, double *beyond, double *fluxes, double *gain);
