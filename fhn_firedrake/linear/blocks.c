/* Sparse matrices with dense blocks of N by N: products, and LU on a symmetric pattern. A block is
   stored by columns, as numbers of the type STORED. All arithmetic is in doubles. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define SIZE (N * N)
/* The processor's own prefetching stops at the end of a page, and cannot follow an order. */
#define BYTES_AHEAD 4096
#define ROWS_AHEAD 8
#define LINE 64
#define CELL_BYTES (N * sizeof(double) + LINE - sizeof(double)) /* wherever in a line it starts */
#define VECTORS ((N + 3) / 4)
/* Lanes beyond a column's end read the next one, and are ignored. */
typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct { Vector lanes[VECTORS]; } Column;
#define EACH_VECTOR _Pragma("GCC unroll 16") for (int v = 0; v < VECTORS; v++)

/* The columns of L's rows, from the elimination tree (Liu 1990). Without `columns` it only counts. */
void pattern(long n, const long *starts, const long *given, long *ends, long *columns) {
  long *parent = malloc(n * sizeof(long)), *seen = malloc(n * sizeof(long)), count = 0;
  for (long i = 0; i < n; i++) {
    parent[i] = -1, seen[i] = i;
    for (long p = starts[i]; p < starts[i + 1]; p++)
      for (long k = given[p]; k < i && seen[k] != i; k = parent[k]) {
        if (parent[k] < 0) parent[k] = i;
        if (columns) columns[count] = k;
        seen[k] = i, count++;
      }
    ends[i] = count;
  }
  free(parent), free(seen);
}

static inline void prefetch(const void *start, int bytes) {
  for (int k = 0; k < bytes; k += LINE) __builtin_prefetch((const char *)start + k);
}

/* sum -= block x, for so many columns x that lie `stride` apart. */
static inline void subtract(int count, Column *sum, const STORED *block, const double *x, long stride) {
  prefetch((const char *)block + BYTES_AHEAD, SIZE * sizeof(STORED));
  for (int j = 0; j < N; j++)
    EACH_VECTOR {
      const STORED *at = block + j * N + 4 * v;
      const Vector entries = {at[0], at[1], at[2], at[3]};
      for (int r = 0; r < count; r++) sum[r].lanes[v] -= entries * x[r * stride + j];
    }
}

static inline __attribute__((always_inline)) void products(
    int count, long n, const long *starts, const long *columns, const STORED *values, double weight,
    const double *x, long stride, double *const *out) {
  for (long i = 0; i < n; i++) {
    Column sum[2] = {0};
    for (long p = starts[i]; p < starts[i + 1]; p++)
      subtract(count, sum, values + p * SIZE, x + columns[p] * N, stride);
    for (int r = 0; r < count; r++)
      for (int j = 0; j < N; j++) out[r][i * N + j] += weight * ((double *)(sum + r))[j];
  }
}

/* out -= weight A x, for one field, or for two at the cost of reading the matrix once. */
void subtract_from(long n, const long *starts, const long *columns, const STORED *values, double weight,
                   const double *x0, double *out0, const double *x1, double *out1) {
  double *out[] = {out0, out1};
  if (x1) products(2, n, starts, columns, values, weight, x0, ((long)x1 - (long)x0) / (long)sizeof(double), out);
  else products(1, n, starts, columns, values, weight, x0, 0, out);
}

/* Row i of L is [starts[i], starts[i + 1]), in the order of elimination. U's rows follow from the last
   to the first, each with its diagonal last and inverted, so that a solve reads the memory in order. */
#define UPPER(i) (2 * n - 1 - (i))

#if IS_DOUBLE
static inline void subtract_product(double *c, const double *a, const double *b) {
  for (int j = 0; j < N; j++) {
    Column sum = {0};
    subtract(1, &sum, a, b + j * N, 0);
    for (int i = 0; i < N; i++) c[j * N + i] += ((double *)&sum)[i];
  }
}

/* By Gauss and Jordan, on columns, with pivoting. */
static void invert(double *block) {
  double both[N][2 * N] = {0}, spare[2 * N];
  for (int j = 0; j < N; j++) memcpy(both[j], block + j * N, N * sizeof(double)), both[j][N + j] = 1;
  for (int k = 0; k < N; k++) {
    int best = k;
    for (int j = k; j < N; j++) best = fabs(both[j][k]) > fabs(both[best][k]) ? j : best;
    for (int i = 0; i < 2 * N; i++) spare[i] = both[best][i] / both[best][k];
    memmove(both[best], both[k], sizeof spare);
    for (int j = 0; j < N; j++) {
      const double factor = both[j][k];
      for (int i = 0; i < 2 * N; i++) both[j][i] -= factor * spare[i];
    }
    memcpy(both[k], spare, sizeof spare);
  }
  for (int j = 0; j < N; j++) memcpy(block + j * N, both[j] + N, N * sizeof(double));
}

static inline void mark(double **place, long row, const long *starts, const long *columns, double *values) {
  for (long p = starts[row]; p < starts[row + 1]; p++) place[columns[p]] = values ? values + p * SIZE : NULL;
}

/* `values` holds the matrix at first. Fill outside the pattern is dropped. */
void factor(long n, const long *starts, const long *columns, double *values) {
  double **place = calloc(n, sizeof(double *)), left[SIZE + 4] = {0};
  for (long i = 0; i < n; i++) {
    mark(place, i, starts, columns, values), mark(place, UPPER(i), starts, columns, values);
    for (long p = starts[i]; p < starts[i + 1]; p++) {
      const long first = starts[UPPER(columns[p])], diagonal = starts[UPPER(columns[p]) + 1] - 1;
      double *multiplier = values + p * SIZE;
      for (int k = 0; k < SIZE; k++) left[k] = -multiplier[k], multiplier[k] = 0;
      subtract_product(multiplier, left, values + diagonal * SIZE);
      for (long q = first; q < diagonal; q++)
        if (place[columns[q]]) subtract_product(place[columns[q]], multiplier, values + q * SIZE);
    }
    invert(place[i]);
    mark(place, i, starts, columns, NULL), mark(place, UPPER(i), starts, columns, NULL);
  }
  free(place);
}
#endif

static inline __attribute__((always_inline)) void sweeps(
    int count, long n, const long *starts, const long *columns, const STORED *values, const long *order,
    const double *const *rhs, double *const *out, Column *work) {
  const long stride = 4 * VECTORS;
  for (long i = 0; i < n; i++) {
    Column sum[2] = {0};
    for (int r = 0; r < count && i + ROWS_AHEAD < n; r++) prefetch(rhs[r] + order[i + ROWS_AHEAD] * N, CELL_BYTES);
    for (long p = starts[i]; p < starts[i + 1]; p++)
      subtract(count, sum, values + p * SIZE, (double *)(work + count * columns[p]), stride);
    for (int r = 0; r < count; r++) {
      work[count * i + r] = sum[r];
      for (int j = 0; j < N; j++) ((double *)(work + count * i + r))[j] += rhs[r][order[i] * N + j];
    }
  }
  for (long i = n - 1; i >= 0; i--) {
    const long diagonal = starts[UPPER(i) + 1] - 1;
    Column sum[2], *own = work + count * i;
    for (int r = 0; r < count && i >= ROWS_AHEAD; r++) prefetch(out[r] + order[i - ROWS_AHEAD] * N, CELL_BYTES);
    for (int r = 0; r < count; r++) sum[r] = own[r];
    for (long p = starts[UPPER(i)]; p < diagonal; p++)
      subtract(count, sum, values + p * SIZE, (double *)(work + count * columns[p]), stride);
    for (int r = 0; r < count; r++) EACH_VECTOR own[r].lanes[v] = -sum[r].lanes[v], sum[r].lanes[v] = (Vector){0};
    subtract(count, sum, values + diagonal * SIZE, (double *)own, stride);
    for (int r = 0; r < count; r++) own[r] = sum[r], memcpy(out[r] + order[i] * N, own + r, N * sizeof(double));
  }
}

/* For one right-hand side, or for two at the cost of reading the factors once. */
void solve(long n, const long *starts, const long *columns, const STORED *values, const long *order,
           Column *work, const double *rhs0, double *out0, const double *rhs1, double *out1) {
  const double *rhs[] = {rhs0, rhs1};
  double *out[] = {out0, out1};
  if (rhs1) sweeps(2, n, starts, columns, values, order, rhs, out, work);
  else sweeps(1, n, starts, columns, values, order, rhs, out, work);
}
