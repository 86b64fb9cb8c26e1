/* Loops over batches of dense matrices. Arrays are C-ordered, and all of it is local to a rank. */

/* Adds the element tensors of compiled UFCx kernels into dense blocks. Entity i has its
 * coefficients in row i of `w`, and its corners in row i of `x`. It adds to block `block_of[i]`, at
 * the indices in row i of `rows` and `columns`, except those that are -1. `facets` has shape
 * (entities, kernels, 2). */
void tabulate(int entities, int kernels, const uintptr_t *addresses, const int32_t *facets,
              const double *w, int w_size, const double *x, int x_size,
              const int32_t *rows, int row_count, const int32_t *columns, int column_count,
              const int32_t *block_of, double *blocks, int height, int width);

/* Static condensation. With A of order `pivots`, and ? for what is left undefined, each block
 *
 *   [A  B]  becomes  [?  A^-1 B      ]
 *   [C  D]           [?  D - C A^-1 B]
 *
 * The rows before `first_kept` must have no entries in A's later columns. There is no pivoting, so
 * the result does not depend on units; A must be quasi-definite, or have a definite symmetric part.
 * Of a `symmetric` block only the upper triangle is read. It may have more columns than rows, and
 * keeps all its rows. */
void eliminate(int count, double *blocks, int height, int width, int pivots, int first_kept,
               int symmetric);

/* out[rows[i]] += matrices[i] x[columns[i]], for matrices of shape (count, height, width). */
void multiply(int count, int height, int width, const double *matrices, const int32_t *rows,
              const int32_t *columns, const double *x, double *out);

/* Sets whether subnormal numbers count as zero, and returns the previous setting. */
int flush_subnormals(int on);
