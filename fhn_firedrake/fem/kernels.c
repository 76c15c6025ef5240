/* The loops over the kernels of kernels.py, which has their meaning. With many species on a small
   mesh, a call from Python for each would cost more than the kernels do. NODES counts a cell's. */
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
  long cells;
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
  const long size = program->cells * NODES;
  for (long row = first; row < end; row++, out += size) {
    run(program, row, time, s1, a, b, c, out);
    for (long i = 0; i < size; i++)
      out[i] = rhs[row * size + i] + shifts[row] * a[row * size + i] - out[i];
  }
}

/* `steps` has a row for each species in `order`, with 1 / (rate + slope) in each cell. They are
   computed where the row's first is 0, so later sweeps keep the slopes of the first. */
void relax(const Program *program, long first, long end, double time, double rate, double *a,
           const double *b, double *steps, double *squares, const double *rhs,
           const long (*order)[2]) {
  const long cells = program->cells, size = cells * NODES;
  double *restrict terms = malloc(size * sizeof(double));
  for (long k = first; k < end && cells; k++, steps += cells) {
    const long row = order[k][0];
    if (steps[0] == 0) {
      run(program, order[k][1], time, 0, a, b, NULL, steps);
      for (long c = 0; c < cells; c++) { /* A step must be finite, and follow the residual. */
        const double diagonal = rate + (fabs(steps[c]) < HUGE_VAL ? steps[c] : 0);
        steps[c] = 1 / (diagonal > rate / 2 ? diagonal : rate / 2);
      }
    }
    run(program, row, time, 0, a, b, NULL, terms);
    double *restrict own = a + row * size, sum = 0;
    const double *restrict given = rhs + row * size;
#pragma omp simd reduction(+ : sum)
    for (long c = 0; c < cells; c++)
      for (int j = 0; j < NODES; j++) {
        const long i = c * NODES + j;
        const double change = steps[c] * (given[i] - rate * own[i] - terms[i]);
        own[i] += change;
        sum += change * change;
      }
    squares[row] = sum;
  }
  free(terms);
}
