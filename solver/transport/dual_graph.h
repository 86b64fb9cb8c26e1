/* The order of the dual cells of one rank along the flow.
 *
 * Entries `start[i]` to `start[i + 1]` of `other` and `link` are node i's neighbours and links. A
 * link's flux counts away from the node; a link to the node is there as its complement.
 */

/* Gives each node a `position`, so that as far as cycles allow, it comes after those upstream of
 * it. `work` has room for 2 * nodes numbers. */
void downwind(int nodes, const int32_t *start, const int32_t *other, const int32_t *link,
              const double *fluxes, int32_t *position, int32_t *work);
