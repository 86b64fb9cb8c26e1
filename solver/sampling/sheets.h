/* The sheets in windows of a raster: surfaces that part unlike pixels. Local to a rank. */

/* `values` has `shape` (nx, ny, nz), with x fastest; NaN is a gap. Window n reaches from the pixel
 * first[n] up to last[n]; both have shape (count, 3). `work` has room for 8 integers for each pixel
 * of the largest window with a border of one pixel around it.
 *
 * `found` has shape (count, 2, 16), and zeros. Its first row is for layers of low values, and its
 * second for those of high ones. With S the vector area of a sheet, in sides of pixels, a row gets
 * the 3 x 3 sum of S S^T / |S|, and the numbers of the sheets' sides that face along each axis. Then
 * the numbers of sides in straight sheets, in surfaces of layers that part two bodies of the host,
 * and in all surfaces; and the share of the pixels that are of the layer's material. */
void sheets(long count, const double *values, const int32_t *shape, const int32_t *first,
            const int32_t *last, int32_t *work, double *found);
