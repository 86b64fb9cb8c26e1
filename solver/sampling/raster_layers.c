/* See raster_layers.h, and raster_layers.py for the method. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A window whose arithmetic mean is within this factor of its harmonic mean is nearly uniform. */
#define UNIFORM 1.1
/* An interface counts if its two sides differ by this factor, in the geometric mean. */
#define CONTRAST 8.0
/* It is straight if its vector area is this fraction of the window's cross-section, */
#define LEAST_SPAN 0.451
/* and this fraction of the area of its pixel sides. */
#define STRAIGHT 0.701
/* It is separating if it is less than this fraction of its component's outline. */
#define ONE_SIDE 0.8
/* A window is noise if more than this fraction of its pixels are isolated ones of the layer's
 * material, while that material has more than the fraction PLENTY. */
#define ISOLATED 0.051
#define PLENTY 0.201
/* Smaller values count as this fraction of the window's mean. */
#define LEAST 1e-16

/* The columns of `found`. */
enum { SIDES_BY_AXIS = 9, STRAIGHT_SIDES = 12, SEPARATING_SIDES, ALL_SIDES, LAYER_FRACTION };
enum { COLUMNS = 16 };

/* A pixel's label. The components of the layer's material are numbered from 0. */
enum { NONE = -1, HOST = -2, LAYER = -3, DONE = -4 };

/* The pixel sides between one component of the layer's material and one of the host's. */
typedef struct {
  int32_t area[3];  /* the vector area: the sides facing along each axis, less those against it */
  int32_t sides[3]; /* the sides that face either way */
  double contrast;  /* the sum over the sides of log(host / layer) */
} Interface;

/* A window with a border of one pixel, which is labelled NONE. */
typedef struct {
  int size[3];           /* without the border */
  int stride[3], pixels; /* with it */
  int32_t *label;
  float *value;          /* over the window's mean */
  int32_t *queue;        /* of the flood fill */
  int32_t *touched;      /* the layer's components that the current host component touches */
  int32_t *outline;      /* for each of the layer's components, its sides toward any host */
  Interface *interfaces; /* for each of them, with the current host component */
} Window;

/* Numbers the connected components of the layer's material. Pixels that touch at a corner are
 * joined, as they are meant to be in a thin line. Returns the size of the largest component. */
static int label_components(Window *w, int *components) {
  int offsets[27], count = 0, largest = 0, is_3d = w->size[2] > 1;
  for (int k = -is_3d; k <= is_3d; k++)
    for (int j = -1; j <= 1; j++)
      for (int i = -1; i <= 1; i++) offsets[count++] = i + j * w->stride[1] + k * w->stride[2];
  *components = 0;
  for (int seed = 0; seed < w->pixels; seed++) {
    if (w->label[seed] != LAYER) continue;
    int end = 0;
    w->label[w->queue[end++] = seed] = *components;
    for (int next = 0; next < end; next++)
      for (int n = 0; n < count; n++) {
        int other = w->queue[next] + offsets[n];
        if (w->label[other] == LAYER) w->label[w->queue[end++] = other] = *components;
      }
    w->outline[*components] = 0;
    for (int next = 0; next < end; next++)
      for (int axis = 0; axis < 2 + is_3d; axis++)
        for (int sign = -1; sign <= 1; sign += 2)
          w->outline[*components] += w->label[w->queue[next] + sign * w->stride[axis]] == HOST;
    if (end > largest) largest = end;
    ++*components;
  }
  return largest;
}

/* Adds an interface to a row of `found`. `outline` is that of the layer's component. */
static void add_interface(const Window *w, const Interface *s, int outline, double *row) {
  double span = 0, reach = 0, straight = 0, total = 0, size = 0;
  double volume = (double)w->size[0] * w->size[1] * w->size[2];
  for (int i = 0; i < 3; i++) {
    span += pow(s->area[i] * w->size[i] / volume, 2);
    reach += s->sides[i] * w->size[i] / volume;
    size += pow(s->area[i], 2);
    straight += abs(s->area[i]);
    total += s->sides[i];
  }
  if (fabs(s->contrast) < total * log(CONTRAST)) return;
  int is_straight = span > LEAST_SPAN * LEAST_SPAN && straight > STRAIGHT * total;
  int is_separating = total < ONE_SIDE * outline;
  row[STRAIGHT_SIDES] += is_straight * total;
  row[SEPARATING_SIDES] += is_separating * total;
  row[ALL_SIDES] += total;
  if (!is_straight && !(is_separating && reach > 2 * LEAST_SPAN)) return;
  for (int i = 0; i < 3; i++) {
    row[SIDES_BY_AXIS + i] += s->sides[i];
    if (is_straight)
      for (int j = 0; j < 3; j++) row[3 * i + j] += 1.0 * s->area[i] * s->area[j] / sqrt(size);
    else /* a bent layer has no single normal */
      row[4 * i] += s->sides[i];
  }
}

/* Flood-fills each component of the host's material, and adds its interfaces. */
static void add_interfaces(Window *w, double *row) {
  for (int seed = 0; seed < w->pixels; seed++) {
    if (w->label[seed] != HOST) continue;
    int end = 0, touched = 0;
    w->label[w->queue[end++] = seed] = DONE;
    for (int next = 0; next < end; next++)
      for (int side = 0; side < (w->size[2] > 1 ? 6 : 4); side++) {
        int axis = side / 2, sign = side % 2 ? -1 : 1, own = w->queue[next];
        int other = own + sign * w->stride[axis], component = w->label[other];
        if (component == HOST) w->label[w->queue[end++] = other] = DONE;
        if (component < 0) continue;
        Interface *s = w->interfaces + component;
        if (!(s->sides[0] + s->sides[1] + s->sides[2])) w->touched[touched++] = component;
        s->area[axis] += sign;
        s->sides[axis]++;
        s->contrast += logf(w->value[own] / w->value[other]);
      }
    while (touched--) {
      add_interface(w, w->interfaces + w->touched[touched], w->outline[w->touched[touched]], row);
      memset(w->interfaces + w->touched[touched], 0, sizeof(Interface));
    }
  }
}

/* The pixels of the layer's material that have the host's on four sides. */
static int count_isolated(const Window *w) {
  const int32_t *label = w->label;
  int count = 0, row = w->stride[1];
  for (int i = row; i < w->pixels - row; i++)
    count += (label[i] == LAYER) & (label[i - 1] == HOST) & (label[i + 1] == HOST) &
             (label[i - row] == HOST) & (label[i + row] == HOST);
  return count;
}

/* Copies a window's values, over their arithmetic mean. Returns their harmonic mean, likewise. */
static double copy_window(Window *w, const double *corner, const int32_t *shape) {
  double sum = 0, inverses = 0, count = 0;
  for (int i = 0; i < w->pixels; i++) w->value[i] = NAN;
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

void find_layers(long count, const double *values, const int32_t *shape, const int32_t *first,
                 const int32_t *last, int32_t *work, double *found) {
  for (long n = 0; n < count; n++, first += 3, last += 3, found += 2 * COLUMNS) {
    Window w;
    for (int i = 0; i < 3; i++) w.size[i] = last[i] - first[i];
    w.stride[0] = 1;
    w.stride[1] = w.size[0] + 2;
    w.stride[2] = w.stride[1] * (w.size[1] + 2);
    w.pixels = w.stride[2] * (w.size[2] > 1 ? w.size[2] + 2 : 1);
    w.interfaces = (Interface *)work; /* components do not touch, so they are at most pixels / 4 */
    w.label = work + 3 * w.pixels;
    w.queue = w.label + w.pixels;
    w.touched = w.queue + w.pixels;
    w.outline = w.touched + w.pixels;
    w.value = (float *)(w.outline + w.pixels);
    long corner = ((long)first[2] * shape[1] + first[1]) * shape[0] + first[0];
    double harmonic = copy_window(&w, values + corner, shape);
    if (harmonic * UNIFORM > 1) continue;
    double shortest = fmin(w.size[0], w.size[1]);
    for (int is_high = 0; is_high < 2; is_high++) {
      float threshold = pow(harmonic, is_high ? 0.25 : 0.75);
      int components, in_layers = 0, with_data = 0;
      for (int i = 0; i < w.pixels; i++) {
        w.label[i] = isnan(w.value[i]) ? NONE : (w.value[i] > threshold) == is_high ? LAYER : HOST;
        in_layers += w.label[i] == LAYER;
        with_data += w.label[i] != NONE;
      }
      found[is_high * COLUMNS + LAYER_FRACTION] = 1.0 * in_layers / with_data;
      if (in_layers > PLENTY * with_data && count_isolated(&w) > ISOLATED * with_data) continue;
      if (label_components(&w, &components) < LEAST_SPAN * shortest / 2) continue;
      memset(w.interfaces, 0, components * sizeof(Interface));
      add_interfaces(&w, found + is_high * COLUMNS);
    }
  }
}
