/* The overlaps of simplices with the boxes of a rectilinear grid. Local to a rank. */

/* `corners` has shape (count, DIM + 1, DIM). `edges` lists the grid's rising coordinates, axis after
 * axis. Along each axis a simplex meets the boxes that start at edges[first] to edges[last - 1];
 * `first` and `last` have shape (count, DIM). The outer ones of these reach without end.
 *
 * For each overlap that has a volume, `simplex` gets the simplex's number, `box` the DIM places in
 * `edges`, and `moments` 1 + DIM + DIM * DIM numbers: its share of the simplex's volume, and its
 * centroid and covariance in the simplex's reference coordinates. Returns how many there are. */
long overlaps(long count, const double *corners, const double *edges, const int32_t *first,
              const int32_t *last, int32_t *simplex, int32_t *box, double *moments);
