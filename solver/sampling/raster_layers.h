/* The layers in windows of a raster. raster_layers.py describes the method. Local to a rank. */

/* `values` has `shape` (nx, ny, nz), with x fastest; NaN is a gap. Window n reaches from the pixel
 * first[n] up to last[n]; both have shape (count, 3). `work` has room for 8 integers for each pixel
 * of the largest window, with a border of one pixel around it.
 *
 * `found` has shape (count, 2, 16), and must hold zeros. A window's first row is for layers of low
 * values, and its second for layers of high ones. Areas are counted in sides of pixels:
 *
 *   0 to 8   the 3 x 3 sum of S S^T / |S| over the interfaces that bound layers
 *   9 to 11  the sides in those interfaces that face along each axis
 *   12       the sides in straight interfaces
 *   13       the sides in separating interfaces
 *   14       the sides in all interfaces that have enough contrast
 *   15       the fraction of the pixels that are of the layer's material */
void find_layers(long count, const double *values, const int32_t *shape, const int32_t *first,
                 const int32_t *last, int32_t *work, double *found);
