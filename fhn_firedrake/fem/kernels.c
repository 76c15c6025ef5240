/* The loops over the kernels of kernels.py, which has their meaning. With many species on a small
   mesh, a call from Python for each would cost more than the kernels do. */
#include <math.h>
#include <stdlib.h>

typedef void Kernel(long cells, const double *numbers, const double *const *operands, double s0,
                    double s1, double *out);

typedef struct {
  Kernel *kernel;
  long first_number, operands;
  struct { long group, offset; } places[];
} Record;

typedef struct {
  long cells, nodes; /* of each cell */
  const double *numbers, *spatial;
  long starts[]; /* of each expression's Record, from here */
} Program;

static void run(const Program *program, long index, double s0, double s1, const double *a,
                const double *b, const double *c, double *out) {
  const Record *record = (const Record *)(program->starts + program->starts[index]);
  const double *groups[] = {a, b, c, program->spatial}, *operands[record->operands + 1];
  for (long k = 0; k < record->operands; k++)
    operands[k] = groups[record->places[k].group] + record->places[k].offset;
  record->kernel(program->cells, program->numbers + record->first_number, operands, s0, s1, out);
}

void evaluate(const Program *program, long first, long end, double s0, double s1, const double *a,
              const double *b, const double *c, double *out, const long *width, void *unused) {
  for (long row = first; row < end; row++, out += *width * program->cells)
    run(program, row, s0, s1, a, b, c, out);
}

void loads(const Program *program, long first, long end, double time, double s1, const double *a,
           const double *b, const double *c, double *restrict out, const double *rhs,
           const double *shifts) {
  const long size = program->cells * program->nodes;
  for (long row = first; row < end; row++, out += size) {
    run(program, row, time, s1, a, b, c, out);
    for (long i = 0; i < size; i++)
      out[i] = rhs[row * size + i] + shifts[row] * a[row * size + i] - out[i];
  }
}

void relax(const Program *program, long first, long end, double time, double rate, double *a,
           const double *b, const double *c, double *squares, const double *rhs,
           const long (*order)[2]) {
  const long cells = program->cells, nodes = program->nodes, size = cells * nodes;
  double *terms = malloc((2 * size + cells + 1) * sizeof(double));
  double *steps = terms + size, *slopes = steps + size;
  for (long k = first; k < end; k++) {
    const long row = order[k][0];
    double *restrict own = a + row * size, sum = 0;
    run(program, row, time, 0, a, b, c, terms);
    run(program, order[k][1], time, 0, a, b, c, slopes);
    /* The step must be finite, and go the way of the residual. */
    for (long cell = 0; cell < cells; cell++) {
      const double diagonal = rate + (fabs(slopes[cell]) < HUGE_VAL ? slopes[cell] : 0);
      slopes[cell] = 1 / (diagonal > rate / 2 ? diagonal : rate / 2);
    }
    for (long j = 0; j < nodes; j++)
      for (long cell = 0; cell < cells; cell++) steps[cell * nodes + j] = slopes[cell];
#pragma omp simd reduction(+ : sum)
    for (long i = 0; i < size; i++) {
      const double change = steps[i] * (rhs[row * size + i] - rate * own[i] - terms[i]);
      own[i] += change;
      sum += change * change;
    }
    squares[row] = sum;
  }
  free(terms);
}
