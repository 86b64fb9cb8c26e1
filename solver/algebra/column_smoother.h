/* Gauss-Seidel by patches of faces, for a matrix that is kept as a sum of dense blocks.
 *
 * Each face has SIZE unknowns. The matrix comes in *strips*: SIZE consecutive rows of one block, at
 * the address rows[s], which may be 0 for none. Strip s belongs to the face faces[s], and its columns
 * to the faces faces[k] for spans[2s] <= k < spans[2s + 1]. Face f has the strips
 * strips[3f] to strips[3f + 2], except those that are -1. The third holds what another rank adds to
 * the patches' matrices, and plays no part in a product.
 *
 * Patch p has the faces members[k] for starts[p] <= k < starts[p + 1]. Its matrix is factored as
 * L D U without pivoting, within its envelope: member k is coupled to no more than reach[k] of the
 * members before it. `place` has a -1 for each face, and is left so. */

/* y += the products of the `count` chosen strips with x. */
void multiply_strips(const uintptr_t *rows, const int32_t *faces, const int32_t *spans, int count,
                     const int32_t *chosen, const double *x, double *y);

/* Fills in `reach`. */
void find_envelopes(const int32_t *faces, const int32_t *spans, const int32_t *strips, int patches,
                    const int32_t *starts, const int32_t *members, int32_t *place, int32_t *reach);

/* Factors each patch's matrix, scaled on both sides by `scale`. An unknown whose scale is zero gets
 * a row of the identity. From factors + offsets[p] on, each unknown of patch p has its row of L and
 * then its column of U. `pivots` gets 1 / D. `work` has room for the factors of one patch, and
 * `begins` for an index for each of its unknowns. */
void factor_patches(const uintptr_t *rows, const int32_t *faces, const int32_t *spans,
                    const int32_t *strips, const int32_t *starts, const int32_t *members,
                    const int32_t *reach, const uintptr_t *offsets, const double *scale,
                    float *factors, double *pivots, int patches, int32_t *place, double *work,
                    uintptr_t *begins);

/* Corrects x on the patches first, first + step, ..., up to but without `end`, so that each in turn
 * meets A x = b. `work` has room for the unknowns of one patch. */
void sweep_patches(const uintptr_t *rows, const int32_t *faces, const int32_t *spans,
                   const int32_t *strips, const int32_t *starts, const int32_t *members,
                   const int32_t *reach, const uintptr_t *offsets, const double *scale,
                   const float *factors, const double *pivots, int first, int end, int step,
                   const double *b, double *x, double *work);
