/* Conjugate gradients with hypre's PFMG, for a symmetric stencil on a box. `steady.rs` gives the protocol.
 * Arguments: the file, the relative residual, and PFMG's relaxation, coarse operator and skipping. */
#include <HYPRE_struct_ls.h>
#include <stdio.h>
#include <stdlib.h>

static double *take(FILE *file, size_t count) {
  double *values = malloc(count * sizeof(double));
  if (!file || !values || fread(values, sizeof(double), count, file) != count) exit(1);
  return values;
}

int main(int count, char **words) {
  if (count != 6) return 1;
  /* one process, no network */
  setenv("OMPI_MCA_ess_singleton_isolated", "1", 0), setenv("OMPI_MCA_pml", "ob1", 0), setenv("OMPI_MCA_btl", "self", 0);
  MPI_Init(&count, &words), HYPRE_Init();
  FILE *file = fopen(words[1], "rb");
  const double *sides = take(file, 3);
  const int dim = sides[2] > 1 ? 3 : 2;
  const size_t size = sides[0] * sides[1] * sides[2];
  HYPRE_Int low[3] = {1, 1, 1}, high[3] = {sides[0], sides[1], sides[2]};

  HYPRE_StructGrid grid;
  HYPRE_StructStencil stencil;
  HYPRE_StructMatrix matrix;
  HYPRE_StructVector vectors[2];
  HYPRE_StructGridCreate(MPI_COMM_SELF, dim, &grid), HYPRE_StructGridSetExtents(grid, low, high), HYPRE_StructGridAssemble(grid);
  HYPRE_StructStencilCreate(dim, dim + 1, &stencil); /* symmetric storage: the centre and the low neighbours */
  for (int e = 0; e <= dim; e++) HYPRE_StructStencilSetElement(stencil, e, (HYPRE_Int[]){-(e == 1), -(e == 2), -(e == 3)});
  HYPRE_StructMatrixCreate(MPI_COMM_SELF, grid, stencil, &matrix), HYPRE_StructMatrixSetSymmetric(matrix, 1);
  HYPRE_StructMatrixInitialize(matrix);
  for (HYPRE_Int e = 0; e <= 3; e++) {
    double *entries = take(file, size);
    if (e <= dim) HYPRE_StructMatrixSetBoxValues(matrix, low, high, 1, &e, entries);
    free(entries);
  }
  HYPRE_StructMatrixAssemble(matrix);
  double *values = NULL;
  for (int k = 0; k < 2; k++) { /* the right-hand side, and the start */
    HYPRE_StructVectorCreate(MPI_COMM_SELF, grid, &vectors[k]), HYPRE_StructVectorInitialize(vectors[k]);
    free(values), values = take(file, size);
    HYPRE_StructVectorSetBoxValues(vectors[k], low, high, values), HYPRE_StructVectorAssemble(vectors[k]);
  }

  const double began = MPI_Wtime();
  HYPRE_StructSolver cg, pfmg;
  HYPRE_StructPFMGCreate(MPI_COMM_SELF, &pfmg);
  HYPRE_StructPFMGSetMaxIter(pfmg, 1), HYPRE_StructPFMGSetTol(pfmg, 0), HYPRE_StructPFMGSetZeroGuess(pfmg);
  HYPRE_StructPFMGSetRelaxType(pfmg, atoi(words[3])), HYPRE_StructPFMGSetRAPType(pfmg, atoi(words[4]));
  HYPRE_StructPFMGSetSkipRelax(pfmg, atoi(words[5]));
  HYPRE_StructPCGCreate(MPI_COMM_SELF, &cg), HYPRE_StructPCGSetTol(cg, atof(words[2])), HYPRE_StructPCGSetMaxIter(cg, 500);
  HYPRE_StructPCGSetPrecond(cg, HYPRE_StructPFMGSolve, HYPRE_StructPFMGSetup, pfmg);
  HYPRE_StructPCGSetup(cg, matrix, vectors[0], vectors[1]), HYPRE_StructPCGSolve(cg, matrix, vectors[0], vectors[1]);
  const double seconds = MPI_Wtime() - began;

  HYPRE_Int iterations;
  HYPRE_StructPCGGetNumIterations(cg, &iterations), HYPRE_StructVectorGetBoxValues(vectors[1], low, high, values);
  fwrite(values, sizeof(double), size, stdout), fwrite((double[]){iterations, seconds}, sizeof(double), 2, stdout);
  return MPI_Finalize();
}
