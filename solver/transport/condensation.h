/* Static condensation of a stage's matrix, for four cells at once. All of it is local to a rank.
 *
 * A *pack* is LANES cells with equal numbers of `sides` and of `contacts`, which come first.
 * Arrays have a row for each pack, and the cell as their last axis. The last pack is filled up with
 * copies of the last of the `cells`.
 *
 * A cell's n unknowns are the interior moments of each side, its own moments on each contact, and
 * those of each face; the last are *outer*, and the others *inner*. `starts` says where each of
 * these runs begins in a concentration. `mass` has the upper triangle of each side's matrix.
 */

/* Eliminates the inner unknowns from mass + gamma_dt * operator = [[A, B], [C, D]]. `forward` gets
 * [A^-1; -C A^-1], `backward` gets A^-1 B, and `schur` gets D - C A^-1 B. There is no pivoting.
 * `operator`, (cells, n, n), and `schur`, (cells, outer, outer), are not packed; `order`,
 * (cells, n), gives the unknowns' rows in the first. `work` has room for n * n * LANES numbers. */
void factor(int cells, int sides, int contacts, const double *mass, double gamma_dt,
            const double *operator, const int32_t *order, double *forward, double *backward,
            double *schur, double *work);

/* Adds mass * c to `load`. */
void add_mass_times(int cells, int sides, int contacts, const int32_t *starts, const double *mass,
                    const double *c, double *load);

/* Eliminates the inner unknowns from a right-hand side [f; g], in place. It becomes
 * [A^-1 f; g - C A^-1 f], whose second part is the face system's right-hand side. */
void condense(int cells, int sides, int contacts, const int32_t *starts, const double *forward,
              double *right);

/* Back substitution: subtracts A^-1 B times the outer values of c from its inner ones. */
void recover(int cells, int sides, int contacts, const int32_t *starts, const double *backward,
             double *c);
