/* See pixels.h. The compiler is given the dimension, DIM. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define MOMENTS (1 + DIM + DIM * DIM)

/* A part of a simplex. Each corner has its position relative to the whole simplex's first corner,
 * and then its reference coordinates in the whole simplex. */
typedef struct {
  double at[DIM + 1][2 * DIM];
} Simplex;

/* Clips a part to a box, and adds the integrals of 1, of the reference coordinates and of their
 * products to `sums`. `fraction` is the part's volume over the whole simplex's. `planes` has the
 * box's low and high side, axis after axis; those before `plane` are done. An edge that crosses a
 * plane is split there, which makes two parts. */
static void clip(const Simplex *s, double fraction, const double *planes, int plane, double *sums) {
  for (; plane < 2 * DIM; plane++) {
    int axis = plane / 2, in = 0, out = 0;
    double sign = plane % 2 ? -1 : 1, depth[DIM + 1];
    for (int v = 0; v <= DIM; v++) {
      depth[v] = sign * (s->at[v][axis] - planes[plane]);
      if (depth[v] > depth[in]) in = v;
      if (depth[v] < depth[out]) out = v;
    }
    if (depth[in] <= 0) return;
    if (depth[out] >= 0) continue;
    double along = depth[in] / (depth[in] - depth[out]);
    Simplex near = *s, far = *s;
    for (int i = 0; i < 2 * DIM; i++)
      near.at[out][i] = far.at[in][i] = s->at[in][i] + along * (s->at[out][i] - s->at[in][i]);
    near.at[out][axis] = far.at[in][axis] = planes[plane];
    clip(&near, fraction * along, planes, plane, sums);
    clip(&far, fraction * (1 - along), planes, plane, sums);
    return;
  }
  double total[DIM] = {0};
  for (int v = 0; v <= DIM; v++)
    for (int i = 0; i < DIM; i++) total[i] += s->at[v][DIM + i];
  sums[0] += fraction;
  for (int i = 0; i < DIM; i++) {
    sums[1 + i] += fraction * total[i] / (DIM + 1);
    for (int j = 0; j < DIM; j++) {
      double product = total[i] * total[j];
      for (int v = 0; v <= DIM; v++) product += s->at[v][DIM + i] * s->at[v][DIM + j];
      sums[1 + DIM + DIM * i + j] += fraction * product / ((DIM + 1) * (DIM + 2));
    }
  }
}

/* The gradients of the barycentric coordinates. Returns the simplex's volume. */
static double barycentric_gradients(const Simplex *s, double gradients[DIM + 1][DIM]) {
  for (int v = 1; v <= DIM; v++) {
    const double *a = s->at[v % DIM + 1];
#if DIM == 2
    gradients[v][0] = v == 1 ? a[1] : -a[1];
    gradients[v][1] = v == 1 ? -a[0] : a[0];
#else
    const double *b = s->at[(v + 1) % DIM + 1];
    for (int i = 0; i < 3; i++)
      gradients[v][i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
#endif
  }
  double determinant = 0;
  for (int i = 0; i < DIM; i++) determinant += gradients[1][i] * s->at[1][i];
  for (int i = 0; i < DIM; i++) {
    gradients[0][i] = 0;
    for (int v = 1; v <= DIM; v++) gradients[0][i] -= gradients[v][i] /= determinant;
  }
  return fabs(determinant) / (DIM == 2 ? 2 : 6);
}

/* The `moments` of a simplex's overlap with one box. A box that lies wholly within the simplex, or
 * wholly beyond one of its faces, needs no clipping. */
static void overlap(const Simplex *s, double gradients[DIM + 1][DIM], double volume,
                    const double *planes, double *moments) {
  double size[DIM], centre[DIM + 1];
  int is_within = 1;
  memset(moments, 0, MOMENTS * sizeof(double));
  for (int i = 0; i < DIM; i++) size[i] = planes[2 * i + 1] - planes[2 * i];
  for (int v = 0; v <= DIM; v++) {
    double half_range = 0;
    centre[v] = v == 0;
    for (int i = 0; i < DIM; i++) {
      centre[v] += gradients[v][i] * (planes[2 * i] + size[i] / 2);
      half_range += fabs(gradients[v][i]) * size[i] / 2;
    }
    if (centre[v] + half_range <= 0) return;
    is_within &= centre[v] - half_range >= 0;
  }
  double *covariance = moments + 1 + DIM;
  if (is_within) {
    moments[0] = 1 / volume;
    for (int i = 0; i < DIM; i++) {
      moments[0] *= size[i];
      moments[1 + i] = centre[1 + i];
      for (int j = 0; j < DIM; j++)
        for (int k = 0; k < DIM; k++)
          covariance[DIM * i + j] +=
              gradients[1 + i][k] * gradients[1 + j][k] * size[k] * size[k] / 12;
    }
    return;
  }
  clip(s, 1, planes, 0, moments);
  if (moments[0] <= 0) return;
  for (int i = 1; i < MOMENTS; i++) moments[i] /= moments[0];
  for (int i = 0; i < DIM; i++)
    for (int j = 0; j < DIM; j++) covariance[DIM * i + j] -= moments[1 + i] * moments[1 + j];
}

long overlaps(long count, const double *corners, const double *edges, const int32_t *first,
              const int32_t *last, int32_t *simplex, int32_t *box, double *moments) {
  long found = 0;
  for (long n = 0; n < count; n++, corners += (DIM + 1) * DIM, first += DIM, last += DIM) {
    Simplex s;
    double low[DIM] = {0}, high[DIM] = {0}, gradients[DIM + 1][DIM], planes[2 * DIM];
    for (int v = 0; v <= DIM; v++)
      for (int i = 0; i < DIM; i++) {
        s.at[v][i] = corners[DIM * v + i] - corners[i];
        s.at[v][DIM + i] = v == i + 1;
        low[i] = fmin(low[i], s.at[v][i]);
        high[i] = fmax(high[i], s.at[v][i]);
      }
    double volume = barycentric_gradients(&s, gradients);
    if (!(volume > 0)) continue;
    int32_t at[DIM];
    memcpy(at, first, sizeof at);
    for (int axis = 0; axis < DIM;) {
      for (int i = 0; i < DIM; i++) {
        planes[2 * i] = at[i] == first[i] ? low[i] : edges[at[i]] - corners[i];
        planes[2 * i + 1] = at[i] + 1 == last[i] ? high[i] : edges[at[i] + 1] - corners[i];
      }
      overlap(&s, gradients, volume, planes, moments + MOMENTS * found);
      if (moments[MOMENTS * found] > 0) {
        memcpy(box + DIM * found, at, sizeof at);
        simplex[found++] = (int32_t)n;
      }
      for (axis = 0; axis < DIM && ++at[axis] == last[axis]; axis++) at[axis] = first[axis];
    }
  }
  return found;
}
