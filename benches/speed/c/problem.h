/* The benchmarks' problems as M y' = A y + b(t), on arrays padded with one layer of zeros.
 * A layered one is read from the file that FILE names, and runs for the time SPAN. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define INLINE static inline __attribute__((always_inline))
/* Calls f(DIM, KIND, ...) with both as constants, so that each case gets its own vectorised loop. */
#define KINDS(f, D, ...) (kind == PAPER ? f(D, PAPER, __VA_ARGS__) : kind == ROUGH ? f(D, ROUGH, __VA_ARGS__) : f(D, STRETCHED, __VA_ARGS__))
#define CASES(f, ...) (dim == 2 ? KINDS(f, 2, __VA_ARGS__) : KINDS(f, 3, __VA_ARGS__))
/* Every interior row of a grid of N points a side; `at` is the index of its left ghost. */
#define ROWS(D, N) for (long k = D == 3; k <= (D == 3 ? (N) : 0); k++) \
                     for (long j = 1, at = (k * ((N) + 2) + 1) * ((N) + 2); j <= (N); j++, at += (N) + 2)
#define ALONG(N) _Pragma("GCC ivdep") for (long i = at + 1; i <= at + (N); i++)
/* The same with the right ghost, which the caller zeroes again: 2^k points leave no scalar remainder. */
#define WHOLE(N) ALONG((N) + 1)
/* h^2 (A u)[i]. fx[i] is the diffusivity between nodes i - 1 and i; m is the row stride. */
#define FLUXES(u) (V ? fx[i] * (u[i - 1] - u[i]) + fx[i + 1] * (u[i + 1] - u[i]) + fy[i] * (u[i - m] - u[i]) + fy[i + m] * (u[i + m] - u[i]) \
                       + (D == 3 ? fz[i] * (u[i - m * m] - u[i]) + fz[i + m * m] * (u[i + m * m] - u[i]) : 0) \
                     : u[i - 1] + u[i + 1] + u[i - m] + u[i + m] + (D == 3 ? u[i - m * m] + u[i + m * m] : 0) - 2 * D * u[i])
/* M and its inverse at a node. */
#define MASS (V == STRETCHED ? mass[i] : 1)
#define PER_MASS (V == STRETCHED ? per_mass[i] : 1)
#define FINE const long m = n + 2; const double *fx = face[0], *fy = face[1], *fz = face[2]

enum { PAPER, ROUGH, STRETCHED };
/* The sine mode has the paper's operator and no source. A layered body has the stretched one's, and a source. */
static int dim, kind, is_mode, is_layered;
static long n, len, unknowns;
static double tol, span, inv_h2, *face[3], *mass, *per_mass, *source;

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}
static double knob(const char *name, double usual) { return getenv(name) ? atof(getenv(name)) : usual; }
static long padded(long points) { return (points + 2) * (points + 2) * (dim == 3 ? points + 2 : 1); }
/* Zeros, never freed. The arrays are staggered within a page so that their streams do not share cache sets. */
static void *zeros(long bytes) {
  static int made;
  return (char *)calloc(bytes + 4096, 1) + made++ * 23 % 64 * 64;
}
static double *vector(void) { return zeros(len * sizeof(double)); }

static void parse(int count, char **word) {
  const char *names[] = {"paper", "rough", "stretched"};
  is_mode = count == 5 && !strcmp(word[1], "mode");
  if ((is_layered = count == 5 && !strcmp(word[1], "layered"))) kind = STRETCHED;
  while (count == 5 && !is_mode && !is_layered && kind < 3 && strcmp(word[1], names[kind])) kind++;
  if (count != 5 || kind == 3 || (dim = atoi(word[2])) < 2 || dim > 3 || (n = atol(word[3])) < 3 || !((tol = atof(word[4])) > 0))
    fprintf(stderr, "usage: %s paper|rough|stretched|mode|layered 2|3 POINTS TOL\n", word[0]), exit(2);
  span = kind == PAPER && !is_mode ? 1 : 0.05, len = padded(n);
  unknowns = n * n * (dim == 3 ? n : 1), inv_h2 = (n + 1.0) * (n + 1.0);
  if (is_layered) span = knob("SPAN", 1), inv_h2 = 1;
}

/* The coordinate of a node. */
static double node(long points, long i) {
  const double share = (double)i / (points + 1);
  return kind == STRETCHED ? 0.5 + 0.1 * sinh(asinh(5) * (2 * share - 1)) : share;
}

/* On a grid of any fineness, in units of the uniform spacing: the conductances of the low faces along an axis, or for
 * axis -1 the cells' volumes. */
static double *coefficients(long points, int axis) {
  const long m = points + 2;
  double *out = zeros(padded(points) * sizeof(double)), s[3][m];
  for (int d = 0; d < 3; d++)
    for (long i = 0; i < m; i++)
      s[d][i] = d >= dim      ? 1
              : kind == ROUGH ? sin(6 * (i - 0.5 * (d == axis)) / (points + 1))
              : d == axis     ? pow(1e-3, d / (dim - 1.0)) / (node(points, i) - node(points, i - 1)) / (points + 1)
                              : (node(points, i + 1) - node(points, i - 1)) / 2 * (points + 1);
  for (long k = 0; k < (dim == 3 ? m : 1); k++)
    for (long j = 0; j < m; j++)
      for (long i = 0; i < m; i++) {
        const double product = s[0][i] * s[1][j] * s[2][k];
        out[(k * m + j) * m + i] = kind == ROUGH ? 1 + 0.8 * product : product;
      }
  return out;
}

INLINE double shape(long i, long j, long k) {
  const double h = 1.0 / (n + 1), x = i * h, y = j * h, z = k * h;
  const double sum = (x + 1 / 3.0) * (x + 1 / 3.0) + (y + 0.25) * (y + 0.25), bubble = x * (1 - x) * y * (1 - y);
  return dim == 2 ? bubble + sum : bubble * z * (1 - z) + sum + (z + 0.5) * (z + 0.5);
}

INLINE void rate_(int D, int V, double e, const double *u, double *out) {
  FINE;
  const double c = inv_h2, *b = source;
  ROWS(D, n) { WHOLE(n) out[i] = c * PER_MASS * FLUXES(u) + (V ? 0 : e * b[i]); out[at + n + 1] = 0; }
}
static void rate(double t, const double *u, double *out) {
  CASES(rate_, exp(t), u, out);
  if (is_layered) for (long i = 0; i < len; i++) out[i] += source[i];
}

static double *next_vector(FILE *file) {
  double *values = vector();
  if (!file || fread(values, sizeof(double), len, file) != len) exit(1);
  return values;
}

/* Builds the operator and returns y(0). */
static double *set_up(void) {
  double *y = vector();
  const double h = 1.0 / (n + 1);
  FILE *file = is_layered ? fopen(getenv("FILE"), "rb") : NULL;
  if (kind == STRETCHED) {
    mass = is_layered ? next_vector(file) : coefficients(n, -1), per_mass = vector();
    for (long i = 0; i < len; i++) per_mass[i] = 1 / mass[i];
  }
  if (is_layered) {
    for (int d = 0; d < dim; d++) face[d] = next_vector(file);
    return source = next_vector(file), next_vector(file);
  }
  if (kind != PAPER) {
    double square[n + 2];
    for (long i = 0; i < n + 2; i++) square[i] = pow(node(n, i) - 0.5, 2);
    for (int d = 0; d < dim; d++) face[d] = coefficients(n, d);
    ROWS(dim, n) for (long i = 1; i <= n; i++) y[at + i] = square[i] + square[j] + (dim == 3 ? square[k] : 0) < 0.09;
    return y;
  }
  source = vector(); /* the forcing, plus the boundary values' share of the stencil */
  if (is_mode) {
    double sine[n + 2];
    for (long i = 0; i < n + 2; i++) sine[i] = sin(M_PI * i * h);
    ROWS(dim, n) for (long i = 1; i <= n; i++) y[at + i] = sine[i] * sine[j] * (dim == 3 ? sine[k] : 1);
    return y;
  }
  ROWS(dim, n) {
    const double by = j * h * (1 - j * h), bz = k * h * (1 - k * h);
    for (long i = 1; i <= n; i++) {
      const double bx = i * h * (1 - i * h);
      y[at + i] = shape(i, j, k);
      source[at + i] = y[at + i] - 2 * dim + 2 * (dim == 2 ? bx + by : bx * by + by * bz + bx * bz);
    }
    source[at + 1] += inv_h2 * shape(0, j, k), source[at + n] += inv_h2 * shape(n + 1, j, k);
    if (j == 1 || j == n) for (long i = 1; i <= n; i++) source[at + i] += inv_h2 * shape(i, j == 1 ? 0 : n + 1, k);
    if (k == 1 || k == n) for (long i = 1; i <= n; i++) source[at + i] += inv_h2 * shape(i, j, k == 1 ? 0 : n + 1);
  }
  return y;
}

/* Writes the solution with x fastest, the steps and the seconds, as raw doubles. */
static void report(const double *y, long steps, double seconds) {
  ROWS(dim, n) fwrite(y + at + 1, sizeof(double), n, stdout);
  fwrite((double[]){steps, seconds}, sizeof(double), 2, stdout);
}
