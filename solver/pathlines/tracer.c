/* See tracer.h. DIM, DEGREE and TERMS are given when it is compiled.
 *
 * In a subcell's reference coordinates ξ, and with a parameter s along the line,
 *
 *     dξ/ds = J⁻¹ u(ξ),    d(age)/ds = θ(ξ).
 *
 * Both sides are polynomials, so the Taylor series of the solution follows from a recurrence. A step
 * sums that series, and ends where a barycentric coordinate passes zero. The particle then has the
 * same barycentric coordinates on the facet's other side, so it is never searched for or lost. */

#include <math.h>
#include <stdint.h>

enum Status { MOVING, WAITING, ON_OTHER_RANK, AT_BOUNDARY, IN_REGION, IN_WELL, IN_SINK, ENDLESS,
              PAST_WELL };
enum Gate { OPEN, WALL, STOP };
enum { OUTER = -1, CORNERS = DIM + 1, POINT = DIM + 4, ORDER = 6 };

/* A step in s, times a bound on the gradient of dξ/ds, is at most this. */
static const double MOST_TURN = 0.3;
/* A particle leaves a subcell when a barycentric coordinate is so far below zero. Thus one that
 * runs along a facet is not sent to and fro by the rounding of the normal velocity. */
static const double MARGIN = 1e-11;
/* After so many crossings in a row that moved it by less than SHORT, each doubles the margin. */
enum { PATIENCE = 32, MOST_DOUBLINGS = 28 };
static const double SHORT = 0.01;
/* At a smaller angle than this, a particle only grazes an outer face. */
static const double GRAZING = 1e-7;

typedef struct {
  int64_t line, status, subcell, points, steps, short_steps, well, passes;
  double barycentric[4], position[3], age;
  double until_well, until_sink;
  double kept[3], kept_age, slowest[3], fastest[3];
} Particle;

/* A subcell's equations, in monomials. All rates are divided by one number, lest they underflow. */
typedef struct {
  const double *origin;
  double edges[DIM][DIM], inverse[DIM][DIM], slack[DIM];
  double velocity[DIM][TERMS], content[TERMS], to_wells, to_sinks, longest_step;
} Subcell;

typedef double Series[ORDER + 1];

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double greatest(double a, double b) { return a > b ? a : b; }

/* Row i of `inverse` is the gradient of ξ_i. */
static inline void set_geometry(Subcell *cell, const double *corners, const double *slack) {
  double(*e)[DIM] = cell->edges, (*inverse)[DIM] = cell->inverse;
  cell->origin = corners;
  for (int i = 0; i < DIM; i++)
    for (int d = 0; d < DIM; d++) e[i][d] = corners[(i + 1) * DIM + d] - corners[d];
  for (int d = 0; d < DIM; d++) {
    double extent = 0;
    for (int i = 0; i < DIM; i++) extent = greatest(extent, fabs(e[i][d]));
    cell->slack[d] = least(slack[0] * extent, slack[1 + d]);
  }
#if DIM == 2
  inverse[0][0] = e[1][1], inverse[0][1] = -e[1][0];
  inverse[1][0] = -e[0][1], inverse[1][1] = e[0][0];
#else
  for (int i = 0; i < 3; i++) {
    const double *a = e[(i + 1) % 3], *b = e[(i + 2) % 3];
    for (int d = 0; d < 3; d++)
      inverse[i][d] = a[(d + 1) % 3] * b[(d + 2) % 3] - a[(d + 2) % 3] * b[(d + 1) % 3];
  }
#endif
  double determinant = 0;
  for (int d = 0; d < DIM; d++) determinant += inverse[0][d] * e[0][d];
  const double scale = 1 / determinant;
  for (int i = 0; i < DIM; i++)
    for (int d = 0; d < DIM; d++) inverse[i][d] *= scale;
}

static inline void set_equations(Subcell *cell, const double *to_monomials, const double *velocity,
                                 const double *content, const double *sinks, double direction) {
  double u[DIM][TERMS] = {{0}}, theta[TERMS] = {0}, size = 0, gradient = 0;
  for (int t = 0; t < TERMS; t++)
    for (int m = 0; m < TERMS; m++) {
      for (int d = 0; d < DIM; d++) u[d][m] += velocity[d * TERMS + t] * to_monomials[t * TERMS + m];
      theta[m] += content[t] * to_monomials[t * TERMS + m];
    }
  for (int i = 0; i < DIM; i++) {
    double varying = 0;
    for (int m = 0; m < TERMS; m++) {
      double sum = 0;
      for (int d = 0; d < DIM; d++) sum += cell->inverse[i][d] * u[d][m];
      cell->velocity[i][m] = sum;
      if (m) varying += fabs(sum);
    }
    gradient = greatest(gradient, varying);
    size = greatest(size, fabs(cell->velocity[i][0]));
  }
  size += gradient;
  const double scale = size > 1e-200 ? 1 / size : 1, moves = size > 1e-200 ? direction * scale : 0;
  for (int m = 0; m < TERMS; m++) {
    for (int i = 0; i < DIM; i++) cell->velocity[i][m] *= moves;
    cell->content[m] = theta[m] * scale;
  }
  cell->to_wells = sinks[0] * scale;
  cell->to_sinks = sinks[1] * scale;
  cell->longest_step = moves && gradient ? MOST_TURN / DEGREE * size / gradient : INFINITY;
}

/* The series in s of the barycentric coordinates, and of the age gained. */
static inline void expand(const Subcell *cell, const int32_t *factors, const double *start,
                          Series barycentric[CORNERS], Series age) {
  Series monomials[TERMS];
  for (int j = 0; j < CORNERS; j++) barycentric[j][0] = monomials[j][0] = start[j];
  age[0] = 0;
#pragma GCC unroll 6
  for (int n = 0; n < ORDER; n++) {
    monomials[0][n] = n == 0;
    for (int m = CORNERS; m < TERMS; m++) {
      const double *a = monomials[factors[2 * m]], *b = monomials[factors[2 * m + 1]];
      double product = 0;
      for (int k = 0; k <= n; k++) product += a[k] * b[n - k];
      monomials[m][n] = product;
    }
    const double integral = 1.0 / (n + 1);
    double total = 0, content = n ? 0 : cell->content[0];
    for (int i = 0; i < DIM; i++) {
      double rate = n ? 0 : cell->velocity[i][0];
      for (int m = 1; m < TERMS; m++) rate += cell->velocity[i][m] * monomials[m][n];
      total += barycentric[i + 1][n + 1] = monomials[i + 1][n + 1] = rate * integral;
    }
    barycentric[0][n + 1] = -total;
    for (int m = 1; m < TERMS; m++) content += cell->content[m] * monomials[m][n];
    age[n + 1] = content * integral;
  }
}

/* The terms are grouped so that few products wait for one another. */
static inline double sum_at(const Series c, double s) {
  const double s2 = s * s;
  return c[0] + s * c[1] + s2 * (c[2] + s * c[3]) + s2 * s2 * (c[4] + s * c[5] + s2 * c[6]);
}

static inline double slope_at(const Series c, double s) {
  const double s2 = s * s;
  return c[1] + 2 * c[2] * s + s2 * (3 * c[3] + 4 * c[4] * s) + s2 * s2 * (5 * c[5] + 6 * c[6] * s);
}

/* Where in (0, high) a series passes a level, by Newton's method within a bracket. */
static inline double passing(const Series c, double level, double high, double tolerance) {
  const int starts_above = c[0] > level;
  double low = 0, s = (level - c[0]) / c[1];
  for (int iteration = 0; iteration < 100; iteration++) {
    if (!(low < s && s < high)) s = (low + high) / 2;
    const double excess = sum_at(c, s) - level;
    if (fabs(excess) <= tolerance) break;
    if ((excess > 0) == starts_above) low = s;
    else high = s;
    s -= excess / slope_at(c, s);
  }
  return low <= s && s <= high ? s : high;
}

/* Writes the particle's place as the next point of its line. Returns the rows that it has used. */
static inline int keep(Particle *p, double *point) {
  if (p->age == p->kept_age) return 0;
  point[0] = p->line;
  point[1] = p->points++;
  point[2] = p->kept_age = p->age;
  point[3 + DIM] = p->subcell;
  for (int d = 0; d < DIM; d++) {
    point[3 + d] = p->kept[d] = p->position[d];
    p->slowest[d] = -INFINITY;
    p->fastest[d] = INFINITY;
  }
  return 1;
}

/* Moves a particle to new barycentric coordinates. Returns the rows of `point` that it has used.
 *
 * The chord from the latest point that was kept must pass near all places since, at their ages. That
 * bounds its velocity along each axis. If the chord to the new place breaks a bound, the old place is
 * kept. Within a well's subcells none is. */
static inline int move(Particle *p, const Subcell *cell, const double *to, double duration,
                       double *point) {
  double x[DIM];
  int deviates = 0;
  const double age = p->age + duration;
  for (int d = 0; d < DIM; d++) {
    x[d] = 0;
    for (int i = 0; i < DIM; i++) x[d] += to[i + 1] * cell->edges[i][d];
    x[d] += cell->origin[d];
    const double moved = x[d] - p->kept[d], time = age - p->kept_age;
    deviates |= (moved < p->slowest[d] * time) | (moved > p->fastest[d] * time);
  }
  const int rows = deviates && p->well < 0 ? keep(p, point) : 0;
  if (age > p->kept_age) {
    const double per_time = 1 / (age - p->kept_age);
    for (int d = 0; d < DIM; d++) {
      p->slowest[d] = greatest(p->slowest[d], (x[d] - p->kept[d] - cell->slack[d]) * per_time);
      p->fastest[d] = least(p->fastest[d], (x[d] - p->kept[d] + cell->slack[d]) * per_time);
    }
  }
  for (int d = 0; d < DIM; d++) p->position[d] = x[d];
  for (int j = 0; j < CORNERS; j++) p->barycentric[j] = to[j];
  p->age = age;
  return rows;
}

/* One step. It sets the status if the particle ends within the subcell, and `facet` if the step ends
 * on one by which it can leave. Returns the rows of `point` that it has used. */
static inline int step(Particle *p, const Subcell *cell, const int32_t *factors, double until,
                       int is_outer, int *facet, double *point) {
  Series barycentric[CORNERS], age;
  expand(cell, factors, p->barycentric, barycentric, age);
  const double margin = p->short_steps > PATIENCE ? ldexp(MARGIN, p->short_steps - PATIENCE) : MARGIN;

  /* A little beyond where the tangent leaves. So the line cannot have left and come back. */
  double s = least(cell->longest_step, 2 * (until - p->age) / age[1]), speed = 0;
  for (int j = 0; j < CORNERS; j++) {
    const double rate = barycentric[j][1];
    speed = greatest(speed, fabs(rate));
    s = least(s, rate < 0 ? -1.5 * (barycentric[j][0] + margin) / rate : INFINITY);
  }
  enum Status status = MOVING;
  if (cell->to_wells && p->until_well <= cell->to_wells * s)
    s = p->until_well / cell->to_wells, status = IN_WELL;
  if (cell->to_sinks && p->until_sink <= cell->to_sinks * s)
    s = p->until_sink / cell->to_sinks, status = IN_SINK;
  *facet = -1;
  if (s == INFINITY || (speed == 0 && until == INFINITY && status == MOVING &&
                        !cell->to_wells && !cell->to_sinks)) {
    p->status = ENDLESS;
    return 0;
  }

  for (int j = 0; j < CORNERS; j++)
    if (sum_at(barycentric[j], s) < -margin)
      s = passing(barycentric[j], -margin, s, margin / 2), *facet = j, status = MOVING;
  double duration = sum_at(age, s);
  if (duration >= until - p->age) {
    duration = until - p->age;
    s = passing(age, duration, s, 1e-14 * duration), *facet = -1, status = WAITING;
  }

  double to[CORNERS], total = 0, distance = 0;
  for (int j = 0; j < CORNERS; j++) total += to[j] = greatest(sum_at(barycentric[j], s), 0);
  for (int j = 0; j < CORNERS; j++) {
    to[j] /= total;
    distance = greatest(distance, fabs(to[j] - p->barycentric[j]));
  }
  if (distance >= SHORT) p->short_steps = p->short_steps > PATIENCE ? p->short_steps - 2 : 0;
  else if (*facet >= 0 && p->short_steps < PATIENCE + MOST_DOUBLINGS) p->short_steps++;
  if (*facet == 0 && is_outer && -slope_at(barycentric[0], s) <= GRAZING * speed) *facet = -1;

  const int rows = move(p, cell, to, duration, point);
  if (status == WAITING) p->age = until;
  p->until_well = greatest(p->until_well - cell->to_wells * s, 0);
  p->until_sink = greatest(p->until_sink - cell->to_sinks * s, 0);
  p->status = status;
  return rows;
}

/* Takes a particle over a facet, which has its vertices in the same order on both sides. */
static inline void cross(Particle *p, int facet, int32_t other_side) {
  const int other_facet = other_side % CORNERS;
  double on_facet[DIM];
  for (int k = 0; k < DIM; k++) on_facet[k] = p->barycentric[k + (k >= facet)];
  for (int k = 0; k < DIM; k++) p->barycentric[k + (k >= other_facet)] = on_facet[k];
  p->barycentric[other_facet] = 0;
  p->subcell = other_side / CORNERS;
}

int move_particles(const double *corners, const int32_t *neighbours, const double *to_monomials,
                   const int32_t *factors, const uint8_t *gates, const double *velocity,
                   const double *content, const double *sinks, const int32_t *wells,
                   double direction, double until, double most_steps, int stay_in_well,
                   const double *slack, int count, uint8_t *particles, int capacity, double *points) {
  int rows = 0;
  for (Particle *p = (Particle *)particles; p < (Particle *)particles + count; p++) {
    Subcell cell = {0};
    int64_t n = -1;
    while (p->status == MOVING) {
      if (rows + 2 > capacity) return rows;
      if (p->age >= until) {
        p->status = WAITING;
        break;
      }
      if (p->steps++ >= most_steps) {
        p->status = ENDLESS;
        break;
      }
      if (n != p->subcell) {
        n = p->subcell;
        if (stay_in_well && wells[n] < 0) {
          p->status = PAST_WELL;
          break;
        }
        set_geometry(&cell, corners + n * CORNERS * DIM, slack);
        set_equations(&cell, to_monomials, velocity + n * DIM * TERMS, content + n * TERMS,
                      sinks + 2 * n, direction);
        if (p->well != wells[n]) rows += keep(p, points + POINT * rows);
        p->well = wells[n];
      }
      const int32_t *around = neighbours + n * CORNERS;
      int facet;
      rows += step(p, &cell, factors, until, around[0] == OUTER, &facet, points + POINT * rows);
      if (facet < 0 || (facet == 0 && gates[n] == WALL)) continue;
      if (facet == 0 && gates[n] == STOP) p->status = IN_REGION;
      else if (around[facet] >= 0) cross(p, facet, around[facet]);
      else p->status = around[facet] == OUTER ? AT_BOUNDARY : ON_OTHER_RANK;
    }
  }
  return rows;
}
