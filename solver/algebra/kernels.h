/* The loops over dense blocks. Arrays are C-ordered, and all of it is local to a rank. */

/* Adds the tensors of compiled UFCx kernels into dense blocks. Item i has its coefficients in
 * row i of `w`, its corners in row i of `x`, and adds to block `block_of[i]` at the places in row
 * i of `rows` and `columns`, except those that are -1. `facets` has shape (items, kernels, 2). */
void tabulate(int items, int kernels, const uintptr_t *addresses, const int32_t *facets,
              const double *w, int w_size, const double *x, int x_size,
              const int32_t *rows, int row_count, const int32_t *columns, int column_count,
              const int32_t *block_of, double *blocks, int height, int width);

/* Turns each block [[A, B], [C, D]], with A of order `pivots`, into [[?, A^-1 B], [?, D - C A^-1 B]].
 * The rows before `first_kept` must have no entries in A's later columns. There is no pivoting, so
 * the result does not depend on units; A must be quasi-definite, or have a definite symmetric part.
 * Of a `symmetric` block, which may have more columns than rows and keeps all, only the upper
 * triangle is read. */
void eliminate(int count, double *blocks, int height, int width, int pivots, int first_kept,
               int symmetric);

/* out[rows[i]] += matrices[i] x[columns[i]], for matrices of shape (count, height, width). */
void multiply(int count, int height, int width, const double *matrices, const int32_t *rows,
              const int32_t *columns, const double *x, double *out);

/* Sets whether subnormal numbers count as zero, and returns the setting before. A plume's tails
 * pass through that range, where some processors are a hundred times slower. */
int flush_subnormals(int on);
