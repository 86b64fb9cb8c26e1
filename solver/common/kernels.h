/* The loops over cells. Arrays are C-ordered, and all of it is local to a rank.
 *
 * A concentration is one flat array: the moments at each node, then the interior moments of
 * each subtriangle. `dofs`, of shape (triangles, DIMENSION), gives a subtriangle's places in it.
 */

/* Adds the tensors of compiled UFCx kernels into dense blocks. Item i has its coefficients in
 * row i of `w`, its corners in row i of `x`, and adds to block `block_of[i]` at the places in row
 * i of `rows` and `columns`, except those that are -1. `facets` has shape (items, kernels, 2). */
void tabulate(int items, int kernels, const uintptr_t *addresses, const int32_t *facets,
              const double *w, int w_size, const double *x, int x_size,
              const int32_t *rows, int row_count, const int32_t *columns, int column_count,
              const int32_t *block_of, double *blocks, int height, int width);

/* Turns each block [[A, B], [C, D]], with A of order `pivots`, into [[?, A^-1 B], [?, D - C A^-1 B]].
 * Only the rows from `first_kept` on are finished. There is no pivoting, so the result does not
 * depend on units; A must be quasi-definite, or have a definite symmetric part. Of a
 * `symmetric` block, which may have more columns than rows, only the upper triangle is read. */
void eliminate(int count, double *blocks, int height, int width, int pivots, int first_kept,
               int symmetric);

/* out[rows[i]] += weights[i] . x[columns[i]], for weights and columns of shape (count, width). */
void gather_dot(int count, int width, const double *weights, const int32_t *columns,
                const int32_t *rows, const double *x, double *out);

/* Adds `mass` times c to `out`, then eliminates each cell's `inner` unknowns from it. That leaves
 * the edge system's right-hand side, and the inner values for edge values of zero. A cell has the
 * subtriangles from `first` on, and the places `columns`: the inner ones, then those of its edges.
 * `forward` holds [A^-1; -C A^-1], transposed, for each cell. */
void condense(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, const double *forward, const double *c,
              double *out);

/* Adds `mass` to the cells' blocks, which have a row for each of `columns`, and `inner` columns
 * to spare. */
void add_mass(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, double *blocks);

/* Corrects the inner values in c for its edge values. `backward` holds A^-1 B, transposed. */
void recover(int cells, int sides, int inner, const int32_t *columns, const double *backward,
             double *c);

/* The integral of c^2. `gram` is the mass matrix of a subtriangle of area 1. */
double square_integral(int triangles, const int32_t *dofs, const double *area, const double *gram,
                       const double *c);

/* Lowers `low` and raises `high`, for each node, to the values of c at the points of `basis`. */
void extremes(int triangles, const int32_t *dofs, int points, const double *basis, const double *c,
              double *low, double *high);

/* Replaces c by factor * c + shift at each node. */
void rescale(int nodes, int triangles, const int32_t *dofs, const double *factor,
             const double *shift, double *c);

/* For each node, the sum of the fluxes out of it, `net`, and of the positive ones, `exports`.
 * Entry i of the nodes' lists is flux `link[i]` times `sign[i]`, and is left in `outward`. */
void balance(int nodes, const int32_t *start, const int32_t *link, const double *sign,
             const double *fluxes, double *outward, double *net, double *exports);

/* Removes deficits. A node raises its `cut`, the fraction of its `exports` that it holds back, by
 * what its `room` is below zero, and by a part of its `loss`, which is what others hold back from
 * it. It ignores less than `slack`. Entries `start[i]` to `start[i + 1]` of `other` and `outward`
 * are node i's links. Nodes act in `order`, of which `position` is the inverse. What shared ones
 * lose is left in `pending`. Returns the number of times that a node acted. */
long hold_back(int nodes, const int32_t *start, const int32_t *other, const double *outward,
               const double *exports, const double *room, const double *slack,
               const uint8_t *shared, const int32_t *position, const int32_t *order, double *loss,
               double *cut, double *pending, uint8_t *waiting);

/* Sets whether subnormal numbers count as zero, and returns the setting before. A plume's tails
 * pass through that range, where some processors are a hundred times slower. */
int flush_subnormals(int on);

/* Gives each node a `position`, so that as far as cycles allow, it comes after those upstream of
 * it. The links are as in hold_back; `work` has room for 2 * nodes numbers. */
void downwind(int nodes, const int32_t *start, const int32_t *other, const double *outward,
              int32_t *position, int32_t *work);
