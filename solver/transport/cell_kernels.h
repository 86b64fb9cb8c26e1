/* The transport's costliest loops over subcells. The methods of the same names in cell_kernels.py
 * describe them. Arrays are C-ordered, and all of it is local to a rank. */

void add_mass(int cells, int sides, int inner, const int32_t *first, const int32_t *dofs,
              const double *mass, const int32_t *columns, double *blocks);

void at_points(int subcells, const int32_t *dofs, int points, const double *basis, const double *c,
               double *values);

void add_load(int subcells, const int32_t *dofs, int points, const double *basis,
              const double *weights, const double *values, double *load);

double square_integral(int subcells, const int32_t *dofs, const double *volume, const double *gram,
                       const double *c, double level);
