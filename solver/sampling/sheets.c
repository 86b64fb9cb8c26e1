/* See sheets.h, and sheets.py for the method. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A window whose arithmetic mean is within this factor of its harmonic mean is nearly uniform. */
#define UNIFORM 1.1
/* A sheet parts pixels that differ by this factor, in the geometric mean. */
#define CONTRAST 8.0
/* Its vector area is this share of the window's cross-section, and of the area of its steps. */
#define SPAN 0.451
#define STRAIGHT 0.701
/* A surface with less than this share of a body's outline is only one side of it. */
#define ONE_SIDE 0.8
/* A window is noise if more than this share of its pixels are specks, and that share a layer's. */
#define SPECKS 0.051
#define PLENTY 0.201
/* Smaller values count as this share of the window's mean. */
#define LEAST 1e-16

/* The places in a row of `found`. */
enum { STEPS = 9, IN_STRAIGHT = 12, IN_PARTING, IN_ALL, SHARE, ROW };

/* A pixel's label. HydrostaticReference of the layer's material have the numbers from 0. */
enum { NONE = -1, HOST = -2, LAYER = -3, DONE = -4 };

/* The sides of pixels between one body of the layer's material and one of the host's. */
typedef struct {
  int32_t area[3], steps[3];
  double contrast;
} Surface;

typedef struct {
  int size[3], stride[3], room;
  int32_t *label, *queue, *met, *outline;
  float *value;
  Surface *surfaces;
} Window;

/* Numbers the bodies of the layer's material. Pixels that touch at a corner are joined, as they are
 * meant to be in a thin line. Returns the size of the largest body. */
static int number_layers(Window *w, int *bodies) {
  int offsets[27], count = 0, largest = 0, deep = w->size[2] > 1;
  for (int k = -deep; k <= deep; k++)
    for (int j = -1; j <= 1; j++)
      for (int i = -1; i <= 1; i++) offsets[count++] = i + j * w->stride[1] + k * w->stride[2];
  *bodies = 0;
  for (int seed = 0; seed < w->room; seed++) {
    if (w->label[seed] != LAYER) continue;
    int end = 0;
    w->label[w->queue[end++] = seed] = *bodies;
    for (int next = 0; next < end; next++)
      for (int n = 0; n < count; n++) {
        int other = w->queue[next] + offsets[n];
        if (w->label[other] == LAYER) w->label[w->queue[end++] = other] = *bodies;
      }
    w->outline[*bodies] = 0;
    for (int next = 0; next < end; next++)
      for (int axis = 0; axis < 2 + deep; axis++)
        for (int sign = -1; sign <= 1; sign += 2)
          w->outline[*bodies] += w->label[w->queue[next] + sign * w->stride[axis]] == HOST;
    if (end > largest) largest = end;
    ++*bodies;
  }
  return largest;
}

/* `outline` is the number of sides that the layer's body has toward any host. */
static void add_surface(const Window *w, const Surface *s, int outline, double *row) {
  double span = 0, reach = 0, straight = 0, total = 0, size = 0;
  double volume = (double)w->size[0] * w->size[1] * w->size[2];
  for (int i = 0; i < 3; i++) {
    span += pow(s->area[i] * w->size[i] / volume, 2);
    reach += s->steps[i] * w->size[i] / volume;
    size += pow(s->area[i], 2);
    straight += abs(s->area[i]);
    total += s->steps[i];
  }
  if (fabs(s->contrast) < total * log(CONTRAST)) return;
  int is_straight = span > SPAN * SPAN && straight > STRAIGHT * total;
  int parts = total < ONE_SIDE * outline;
  row[IN_STRAIGHT] += is_straight * total;
  row[IN_PARTING] += parts * total;
  row[IN_ALL] += total;
  if (!is_straight && !(parts && reach > 2 * SPAN)) return;
  for (int i = 0; i < 3; i++) {
    row[STEPS + i] += s->steps[i];
    if (is_straight)
      for (int j = 0; j < 3; j++) row[3 * i + j] += 1.0 * s->area[i] * s->area[j] / sqrt(size);
    else /* it has no one normal */
      row[4 * i] += s->steps[i];
  }
}

/* Floods each body of the host's material, and judges its surfaces. */
static void add_sheets(Window *w, double *row) {
  for (int seed = 0; seed < w->room; seed++) {
    if (w->label[seed] != HOST) continue;
    int end = 0, met = 0;
    w->label[w->queue[end++] = seed] = DONE;
    for (int next = 0; next < end; next++)
      for (int side = 0; side < (w->size[2] > 1 ? 6 : 4); side++) {
        int axis = side / 2, sign = side % 2 ? -1 : 1, own = w->queue[next];
        int other = own + sign * w->stride[axis], body = w->label[other];
        if (body == HOST) w->label[w->queue[end++] = other] = DONE;
        if (body < 0) continue;
        Surface *s = w->surfaces + body;
        if (!(s->steps[0] + s->steps[1] + s->steps[2])) w->met[met++] = body;
        s->area[axis] += sign;
        s->steps[axis]++;
        s->contrast += logf(w->value[own] / w->value[other]);
      }
    while (met--) {
      add_surface(w, w->surfaces + w->met[met], w->outline[w->met[met]], row);
      memset(w->surfaces + w->met[met], 0, sizeof(Surface));
    }
  }
}

/* The pixels of the layer's material that have the host's on four sides. */
static int count_specks(const Window *w) {
  const int32_t *label = w->label;
  int count = 0, row = w->stride[1];
  for (int i = row; i < w->room - row; i++)
    count += (label[i] == LAYER) & (label[i - 1] == HOST) & (label[i + 1] == HOST) &
             (label[i - row] == HOST) & (label[i + row] == HOST);
  return count;
}

/* Copies a window's values, over their arithmetic mean. Returns their harmonic mean, likewise. */
static double fill(Window *w, const double *corner, const int32_t *shape) {
  double sum = 0, inverses = 0, count = 0;
  for (int i = 0; i < w->room; i++) w->value[i] = NAN;
  for (int pass = 0; pass < 2; pass++)
    for (int k = 0; k < w->size[2]; k++)
      for (int j = 0; j < w->size[1]; j++) {
        const double *row = corner + ((long)k * shape[1] + j) * shape[0];
        float *to = w->value + 1 + (j + 1) * w->stride[1] + (k + (w->size[2] > 1)) * w->stride[2];
        for (int i = 0; i < w->size[0]; i++) {
          if (isnan(row[i])) continue;
          if (pass) {
            double value = fabs(row[i]) * (count / sum);
            inverses += 1 / (to[i] = value > LEAST ? value : LEAST);
          } else {
            sum += fabs(row[i]);
            count++;
          }
        }
      }
  return sum > 0 ? count / inverses : 1;
}

void sheets(long count, const double *values, const int32_t *shape, const int32_t *first,
            const int32_t *last, int32_t *work, double *found) {
  for (long n = 0; n < count; n++, first += 3, last += 3, found += 2 * ROW) {
    Window w;
    for (int i = 0; i < 3; i++) w.size[i] = last[i] - first[i];
    w.stride[0] = 1;
    w.stride[1] = w.size[0] + 2;
    w.stride[2] = w.stride[1] * (w.size[1] + 2);
    w.room = w.stride[2] * (w.size[2] > 1 ? w.size[2] + 2 : 1);
    w.surfaces = (Surface *)work; /* bodies do not touch: at most room / 4 */
    w.label = work + 3 * w.room;
    w.queue = w.label + w.room;
    w.met = w.queue + w.room;
    w.outline = w.met + w.room;
    w.value = (float *)(w.outline + w.room);
    long corner = ((long)first[2] * shape[1] + first[1]) * shape[0] + first[0];
    double harmonic = fill(&w, values + corner, shape);
    if (harmonic * UNIFORM > 1) continue;
    double shortest = fmin(w.size[0], w.size[1]);
    for (int is_high = 0; is_high < 2; is_high++) {
      float level = pow(harmonic, is_high ? 0.25 : 0.75);
      int bodies, in_layers = 0, with_data = 0;
      for (int i = 0; i < w.room; i++) {
        w.label[i] = isnan(w.value[i]) ? NONE : (w.value[i] > level) == is_high ? LAYER : HOST;
        in_layers += w.label[i] == LAYER;
        with_data += w.label[i] != NONE;
      }
      found[is_high * ROW + SHARE] = 1.0 * in_layers / with_data;
      if (in_layers > PLENTY * with_data && count_specks(&w) > SPECKS * with_data) continue;
      if (number_layers(&w, &bodies) < SPAN * shortest / 2) continue;
      memset(w.surfaces, 0, bodies * sizeof(Surface));
      add_sheets(&w, found + is_high * ROW);
    }
  }
}
