/* CVODE BDF with conjugate gradients, preconditioned by vcycle.h or, with -DPFMG, by hypre.
 * Tuned for a linear problem: one Newton iteration, fused vector operations, and a fused CG that stops on its
 * estimate of the error rather than on the residual. usage: cvode PROBLEM DIM POINTS TOL */
#include "problem.h"
#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <sunnonlinsol/sunnonlinsol_newton.h>
#ifdef PFMG
#include "pfmg.h"
#else
#include "vcycle.h"
#endif

#define P(v) NV_DATA_S(v)
#define ALL _Pragma("GCC ivdep") for (long i = 0; i < len; i++)
static void v_sum(double a, N_Vector X, double b, N_Vector Y, N_Vector Z) { double *x = P(X), *y = P(Y), *z = P(Z); ALL z[i] = a * x[i] + b * y[i]; }
static void v_const(double c, N_Vector Z) { double *z = P(Z); ALL z[i] = c; }
static void v_prod(N_Vector X, N_Vector Y, N_Vector Z) { double *x = P(X), *y = P(Y), *z = P(Z); ALL z[i] = x[i] * y[i]; }
static void v_div(N_Vector X, N_Vector Y, N_Vector Z) { double *x = P(X), *y = P(Y), *z = P(Z); ALL z[i] = x[i] / y[i]; }
static void v_scale(double c, N_Vector X, N_Vector Z) { double *x = P(X), *z = P(Z); if (c != 1 || x != z) { ALL z[i] = c * x[i]; } }
static void v_abs(N_Vector X, N_Vector Z) { double *x = P(X), *z = P(Z); ALL z[i] = fabs(x[i]); }
static void v_inv(N_Vector X, N_Vector Z) { double *x = P(X), *z = P(Z); ALL z[i] = 1 / x[i]; }
static double v_max(N_Vector X) { double *x = P(X), s = 0; ALL s = fmax(s, fabs(x[i])); return s; }
static double v_norm(N_Vector X, N_Vector W) { double *x = P(X), *w = P(W), s = 0; ALL s += x[i] * w[i] * x[i] * w[i]; return sqrt(s / unknowns); }
#define CHUNKS for (long from = 0, to; to = from + 512 < len ? from + 512 : len, from < len; from = to)
#define CHUNK _Pragma("GCC ivdep") for (long i = from; i < to; i++)
static int v_combine(int count, double *c, N_Vector *X, N_Vector Z) {
  CHUNKS for (int v = 0; v < count; v++) {
    double *x = P(X[v]), *z = P(Z), a = c[v];
    if (v) { CHUNK z[i] += a * x[i]; } else { CHUNK z[i] = a * x[i]; }
  }
  return 0;
}
static int v_spread(int count, double *c, N_Vector X, N_Vector *Y, N_Vector *Z) {
  CHUNKS for (int v = 0; v < count; v++) { double *x = P(X), *y = P(Y[v]), *z = P(Z[v]), a = c[v]; CHUNK z[i] = a * x[i] + y[i]; }
  return 0;
}
static int weigh(N_Vector Y, N_Vector W, void *user) { double *y = P(Y), *w = P(W), c = 1 / tol; ALL w[i] = c / (1 + fabs(y[i])); return 0; }
static int rhs(double t, N_Vector y, N_Vector f, void *user) { rate(t, P(y), P(f)); return 0; }
static int converged(SUNNonlinearSolver s, N_Vector y, N_Vector step, double limit, N_Vector w, void *user) { return SUN_NLS_SUCCESS; }

static void *cvode;
static double *weights, *p, *q, gain;

INLINE double apply_(int D, int V, double c) {
  FINE;
  const double *u = p;
  double *out = q, sum = 0;
  ROWS(D, n) {
    WHOLE(n) { const double value = MASS * u[i] - c * FLUXES(u); out[i] = value, sum += value * u[i]; }
    out[at + n + 1] = 0;
  }
  return sum;
}

/* The error left after an update is taken as GAIN times that update. CVODE lets us overwrite B. */
static int solve(SUNLinearSolver s, SUNMatrix unused, N_Vector X, N_Vector B, double limit) {
  double gamma, *x = P(X), *r = P(B), last = 1;
  CVodeGetCurrentGamma(cvode, &gamma);
  if (kind == STRETCHED) { ALL r[i] *= mass[i]; }
  for (int iteration = 0; iteration < 100; iteration++) {
    const Real *z = precondition(gamma, r);
    double rz = 0, size = 0;
    if (iteration) {
      ALL rz += r[i] * z[i];
      ALL p[i] = z[i] + rz / last * p[i];
    } else {
      ALL p[i] = z[i], rz += r[i] * z[i];
    }
    if (rz == 0) return SUNLS_SUCCESS;
    const double alpha = rz / CASES(apply_, gamma * inv_h2);
    ALL x[i] += alpha * p[i], r[i] -= alpha * q[i], size += p[i] * weights[i] * p[i] * weights[i];
    if (gain * fabs(alpha) * sqrt(size / unknowns) <= limit) return SUNLS_SUCCESS;
    last = rz;
  }
  return SUNLS_CONV_FAIL;
}
static SUNLinearSolver_Type type(SUNLinearSolver s) { return SUNLINEARSOLVER_MATRIX_EMBEDDED; }
static int take_weights(SUNLinearSolver s, N_Vector w, N_Vector same) { weights = P(w); return 0; }

/* Clones start as zeros, which keeps the ghost layer zero. */
static N_Vector v_clone(N_Vector like) {
  N_Vector v = N_VCloneEmpty_Serial(like);
  P(v) = vector();
  return v;
}

int main(int count, char **word) {
  parse(count, word);
#ifdef PFMG /* one process, no network; starting MPI is not timed */
  setenv("OMPI_MCA_ess_singleton_isolated", "1", 0), setenv("OMPI_MCA_pml", "ob1", 0), setenv("OMPI_MCA_btl", "self", 0);
  MPI_Init(NULL, NULL), HYPRE_Init();
#endif
  const double began = now();
  SUNContext context;
  SUNContext_Create(NULL, &context);
  N_Vector y = N_VMake_Serial(len, set_up(), context);
  N_Vector_Ops o = y->ops;
  o->nvclone = v_clone, o->nvlinearsum = v_sum, o->nvconst = v_const, o->nvprod = v_prod, o->nvdiv = v_div;
  o->nvscale = v_scale, o->nvabs = v_abs, o->nvinv = v_inv, o->nvmaxnorm = v_max, o->nvwrmsnorm = v_norm;
  o->nvlinearcombination = v_combine, o->nvscaleaddmulti = v_spread;
  preconditioner_create();
  p = vector(), q = vector(), gain = knob("GAIN", USUAL_GAIN);
  SUNLinearSolver linear = SUNLinSolNewEmpty(context);
  linear->ops->gettype = type, linear->ops->solve = solve, linear->ops->setscalingvectors = take_weights;
  SUNNonlinearSolver newton = SUNNonlinSol_Newton(y, context);
  double t;
  cvode = CVodeCreate(CV_BDF, context);
  if (CVodeInit(cvode, rhs, 0, y) || CVodeWFtolerances(cvode, weigh) || CVodeSetNonlinearSolver(cvode, newton) ||
      SUNNonlinSolSetConvTestFn(newton, converged, NULL) || CVodeSetLinearSolver(cvode, linear, NULL) ||
      CVodeSetLSNormFactor(cvode, 1) || CVodeSetEpsLin(cvode, knob("EPS", USUAL_EPS)) ||
      CVodeSetMaxOrd(cvode, knob("ORDER", 5)) || CVodeSetEtaFixedStepBounds(cvode, 0, knob("HOLD", 1.25)) ||
      CVodeSetMaxNumSteps(cvode, 100000) || CVodeSetStopTime(cvode, span) || CVode(cvode, span, y, &t, CV_NORMAL) < 0)
    return 1;
  const double seconds = now() - began;
  long steps;
  CVodeGetNumSteps(cvode, &steps);
  report(P(y), steps, seconds);
#ifdef PFMG
  HYPRE_Finalize(), MPI_Finalize();
#endif
}
