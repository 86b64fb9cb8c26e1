/* The transport's loops over cells. Arrays are C-ordered, and all of it is local to a rank.
 *
 * A concentration is one flat array: the moments at each node, then the interior moments of
 * each subcell. `dofs`, of shape (subcells, TERMS), gives a subcell's places in it.
 */

/* Adds `mass` to the cells' blocks. A cell has the subcells from `first` on, and the places
 * `columns`: the `inner` ones, then those of its faces. Its block has a row for each of them, and
 * `inner` columns to spare. */
void add_mass(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, double *blocks);

/* c at some points of each subcell. `basis` has shape (points, TERMS). */
void at_points(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
               double *values);

/* Adds the sums of weights * values * basis over those points to a load. */
void add_load(int subcells, const int32_t *dofs, int points, const double *basis,
              const double *weights, const double *values, double *load);

/* The integral of (c - level)^2. `gram` is the mass matrix of a subcell of volume 1. */
double square_integral(int subcells, const int32_t *dofs, const double *volume, const double *gram,
                       const double *c, double level);

/* Adds to each node what its subcells hold. `stored`, like `dofs` in shape, has the weights. */
void add_masses(int subcells, const int32_t *dofs, const double *stored, const double *c,
                double *masses);

/* Raises the two numbers of `reach` to the values of -c and of c at the points of `basis`. */
void extremes(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
              double *reach);

/* Both of these for each node of some subcells: `found` gets its mass, and then its reach. */
void survey(int subcells, const int32_t *dofs, const double *stored, int points,
            const double *basis, const double *c, double *found);

/* Each subcell's `moments`, scaled about its node's mean until they are within the bounds. */
void flatten(int subcells, const int32_t *dofs, const double *found, const double *per_capacity,
             double low, double high, const double *c, double *moments);

/* Adds a constant to c at each node. */
void shift(int nodes, int subcells, const int32_t *dofs, const double *amounts, double *c);

/* share * start + the sum of weights * (other - start), for the addresses of `others`. */
void blend(int size, const double *start, double share, int count, const double *weights,
           const uintptr_t *others, double *out);
