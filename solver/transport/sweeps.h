/* What a sweep does with the face system's vectors, each in one pass. Local to a rank. */

/* `history` has shape (slots, 2, size): solutions, each with its product. Slot `target` becomes the
 * sum of the first `known`, with these weights. `residual` gets `right` less the new product. */
void extrapolate(int size, int known, const double *weights, double *history, int target,
                 const double *right, double *residual);

/* `residual` gets right - product. Vectors have shape (faces, fields, modes). For each field,
 * `sizes` gets the largest entry of weights * residual; and then, for each, that of x. What is not
 * a number counts as infinite. */
void misfit(int faces, int fields, int modes, const double *weights, double *residual,
            double *sizes, const double *right, const double *product, const double *x);
