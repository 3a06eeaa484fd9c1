/* The benchmark's problems in CVODE: BDF with matrix-free conjugate gradients.
 *
 * usage: cvode DIMENSIONS POINTS IS_VARIABLE END TOLERANCE
 * Reads y0, the data b of y' = A y + e^t b and, if the diffusivity is variable, its values below and
 * above each node for each axis. Writes y(END), then the seconds taken. All are raw doubles. */
#include <cvode/cvode.h>
#include <math.h>
#include <nvector/nvector_serial.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sunlinsol/sunlinsol_pcg.h>
#include <time.h>

static long dimensions, n, size;
static double *data, *faces, *zeros;

static void stencil(const double *restrict y, double forcing, double *restrict out) {
  const double scale = (double)(n + 1) * (n + 1);
  for (long row = 0; row < size / n; row++) {
    const long at = row * n, j = row % n, k = row / n;
    const double *u = y + at, *south = j > 0 ? u - n : zeros, *north = j + 1 < n ? u + n : zeros;
    const double *below = k > 0 ? u - n * n : zeros, *above = dimensions == 3 && k + 1 < n ? u + n * n : zeros;
    const double *a = faces ? faces + at : NULL;
    double *o = out + at;
#define ROW(VALUE)                                                     \
  for (long i = 1; i + 1 < n; i++) {                                   \
    const double west = u[i - 1], east = u[i + 1];                     \
    o[i] = scale * (VALUE);                                            \
  }                                                                    \
  for (long i = 0; i < n; i += n - 1) {                                \
    const double west = i > 0 ? u[i - 1] : 0, east = i > 0 ? 0 : u[1]; \
    o[i] = scale * (VALUE);                                            \
  }
#define FLUX(SIDE, OTHER) a[SIDE * size + i] * (OTHER - u[i])
#define PLANE FLUX(0, west) + FLUX(1, east) + FLUX(2, south[i]) + FLUX(3, north[i])
    if (!a && dimensions == 2) {
      ROW(west + east + south[i] + north[i] - 4 * u[i])
    } else if (!a) {
      ROW(west + east + south[i] + north[i] + below[i] + above[i] - 6 * u[i])
    } else if (dimensions == 2) {
      ROW(PLANE)
    } else {
      ROW(PLANE + FLUX(4, below[i]) + FLUX(5, above[i]))
    }
    if (forcing != 0)
      for (long i = 0; i < n; i++) o[i] += forcing * data[at + i];
  }
}

static int rhs(double t, N_Vector y, N_Vector f, void *user) {
  stencil(NV_DATA_S(y), faces ? 0 : exp(t), NV_DATA_S(f));
  return 0;
}

static int product(N_Vector v, N_Vector out, double t, N_Vector y, N_Vector f, void *user, N_Vector scratch) {
  stencil(NV_DATA_S(v), 0, NV_DATA_S(out));
  return 0;
}

/* Packaged builds of the serial vector operations are several times slower than these loops. */
#define EACH for (long i = 0; i < size; i++)
#define AT(VECTOR) NV_DATA_S(VECTOR)[i]
static void linear_sum(double a, N_Vector x, double b, N_Vector y, N_Vector z) { EACH AT(z) = a * AT(x) + b * AT(y); }
static void constant(double c, N_Vector z) { EACH AT(z) = c; }
static void multiply(N_Vector x, N_Vector y, N_Vector z) { EACH AT(z) = AT(x) * AT(y); }
static void divide(N_Vector x, N_Vector y, N_Vector z) { EACH AT(z) = AT(x) / AT(y); }
static void scale(double c, N_Vector x, N_Vector z) { EACH AT(z) = c * AT(x); }
static void magnitude(N_Vector x, N_Vector z) { EACH AT(z) = fabs(AT(x)); }
static void invert(N_Vector x, N_Vector z) { EACH AT(z) = 1 / AT(x); }
static void add_constant(N_Vector x, double b, N_Vector z) { EACH AT(z) = AT(x) + b; }

static double dot(N_Vector x, N_Vector y) {
  double sum = 0;
  EACH sum += AT(x) * AT(y);
  return sum;
}

static double weighted_norm(N_Vector x, N_Vector w) {
  double sum = 0;
  EACH sum += AT(x) * AT(w) * AT(x) * AT(w);
  return sqrt(sum / size);
}

static double *read_doubles(long count) {
  double *values = malloc(count * sizeof(double));
  if (!values || fread(values, sizeof(double), count, stdin) != (size_t)count) exit(2);
  return values;
}

static double now(void) {
  struct timespec clock;
  clock_gettime(CLOCK_MONOTONIC, &clock);
  return clock.tv_sec + 1e-9 * clock.tv_nsec;
}

int main(int count, char **arguments) {
  if (count != 6) return 2;
  dimensions = atol(arguments[1]), n = atol(arguments[2]), size = dimensions == 2 ? n * n : n * n * n;
  double end = atof(arguments[4]), tolerance = atof(arguments[5]), *y0 = read_doubles(size), t;
  data = read_doubles(size);
  faces = atol(arguments[3]) ? read_doubles(2 * dimensions * size) : NULL;
  zeros = calloc(n, sizeof(double));

  const double began = now();
  SUNContext context;
  SUNContext_Create(NULL, &context);
  N_Vector y = N_VMake_Serial(size, y0, context);
  y->ops->nvlinearsum = linear_sum, y->ops->nvconst = constant, y->ops->nvprod = multiply, y->ops->nvdiv = divide;
  y->ops->nvscale = scale, y->ops->nvabs = magnitude, y->ops->nvinv = invert, y->ops->nvaddconst = add_constant;
  y->ops->nvdotprod = dot, y->ops->nvwrmsnorm = weighted_norm;
  void *solver = CVodeCreate(CV_BDF, context);
  if (CVodeInit(solver, rhs, 0, y) || CVodeSStolerances(solver, tolerance, tolerance) ||
      CVodeSetLinearSolver(solver, SUNLinSol_PCG(y, SUN_PREC_NONE, 10 * n, context), NULL) ||
      CVodeSetJacTimes(solver, NULL, product) || CVodeSetMaxNumSteps(solver, 1000000) ||
      CVodeSetStopTime(solver, end) || CVode(solver, end, y, &t, CV_NORMAL) < 0)
    return 1;
  const double seconds = now() - began;
  fwrite(NV_DATA_S(y), sizeof(double), size, stdout);
  fwrite(&seconds, sizeof(double), 1, stdout);
  return 0;
}
