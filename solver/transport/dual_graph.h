/* A topological sort of one rank's dual cells along the flow. */

/* Gives each node a `position`, so that as far as cycles allow, it follows those upstream of it.
 *
 * Entries starts[i] to starts[i + 1] of `neighbours` and `outflows` are node i's neighbours, and
 * the fluxes from node i to them. `work` has room for 2 * nodes integers. */
void sort_downwind(int nodes, const int32_t *starts, const int32_t *neighbours,
                   const double *outflows, int32_t *position, int32_t *work);
