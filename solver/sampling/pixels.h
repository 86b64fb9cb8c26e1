/* The overlaps of simplices with the boxes of a rectilinear grid. Local to a rank. */

/* `corners` has shape (count, DIM + 1, DIM). `edges` lists the grid's rising coordinates, one axis
 * after another. Along each axis a simplex meets the boxes that start at edges[first] to
 * edges[last - 1]; `first` and `last` have shape (count, DIM). The outermost boxes are unbounded.
 *
 * Returns the number of overlaps that have a volume. Each gets a row in:
 *
 *   simplex  the simplex's number
 *   box      the DIM indices into `edges` of the box's lowest corner
 *   moments  1 + DIM + DIM * DIM numbers: the overlap's fraction of the simplex's volume, and its
 *            centroid and covariance in the simplex's reference coordinates */
long overlaps(long count, const double *corners, const double *edges, const int32_t *first,
              const int32_t *last, int32_t *simplex, int32_t *box, double *moments);
