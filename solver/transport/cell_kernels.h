/* The transport's loops over cells. Arrays are C-ordered, and all of it is local to a rank.
 *
 * A concentration is one flat array: the moments at each node, then the interior moments of
 * each subcell. `dofs`, of shape (subcells, TERMS), gives a subcell's places in it.
 */

/* Adds `mass` times c to `out`, then eliminates each cell's `inner` unknowns from it. That leaves
 * the face system's right-hand side, and the inner values for face values of zero. A cell has the
 * subcells from `first` on, and the places `columns`: the inner ones, then those of its faces.
 * `forward` holds [A^-1; -C A^-1], transposed, for each cell. */
void condense(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, const double *forward, const double *c,
              double *out);

/* Adds `mass` to the cells' blocks, which have a row for each of `columns`, and `inner` columns
 * to spare. */
void add_mass(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, double *blocks);

/* Corrects the inner values in c for its face values. `backward` holds A^-1 B, transposed. */
void recover(int cells, int sides, int inner, const int32_t *columns, const double *backward,
             double *c);

/* c at some points of each subcell. `basis` has shape (points, TERMS). */
void at_points(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
               double *values);

/* Adds the sums of weights * values * basis over those points to a load. */
void add_load(int subcells, const int32_t *dofs, int points, const double *basis,
              const double *weights, const double *values, double *load);

/* The integral of c^2. `gram` is the mass matrix of a subcell of volume 1. */
double square_integral(int subcells, const int32_t *dofs, const double *volume, const double *gram,
                       const double *c);

/* Lowers `low` and raises `high`, for each node, to the values of c at the points of `basis`. */
void extremes(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
              double *low, double *high);

/* Replaces c by factor * c + shift at each node. */
void rescale(int nodes, int subcells, const int32_t *dofs, const double *factor,
             const double *shift, double *c);
