/* Moves particles of water through one rank's subcells, in a flow that does not change. */

/* Moves each of the `count` particles whose status is MOVING, until its status changes or `points`
 * is nearly full. Returns the number of rows of `points` that it has filled. See `tracer.py` for the
 * layout of a particle and of a point.
 *
 * These have a row for each subcell:
 *   corners       its DIM + 1 vertices
 *   neighbours    for each facet, (DIM + 1) * subcell + facet of the other side; or -1 on an outer
 *                 face, and -2 on another rank's
 *   gates         what its primal face does to a particle
 *   velocity      DIM components of TERMS coefficients, which are multiplied by `direction`
 *   content       the TERMS coefficients of the water content
 *   sinks         the rates for each volume at which wells, and all else, withdraw water
 *   wells         the well that withdraws most there, or -1
 * Row i of `to_monomials` is basis function i in the monomials of the reference coordinates. They
 * begin with 1 and those coordinates. A later one is the product of the two in its row of `factors`.
 *
 * A particle stops at the age `until`, after `most_steps`, and if it is to `stay_in_well`, where it
 * leaves the wells' subcells. The points that are kept are as few as `slack` allows: along each axis
 * a line may be off by slack[0] of a subcell's extent, but by no more than slack[1 + axis]. */
int move_particles(const double *corners, const int32_t *neighbours, const double *to_monomials,
                   const int32_t *factors, const uint8_t *gates, const double *velocity,
                   const double *content, const double *sinks, const int32_t *wells,
                   double direction, double until, double most_steps, int stay_in_well,
                   const double *slack, int count, uint8_t *particles, int capacity, double *points);
