// The blocks and the surfaces of _exact/mesh.py.
#pragma once
#include "../common/block.cuh"
#include "../common/values.cuh"

constexpr int SAMPLES = PY(_exact.mesh.SAMPLES);
constexpr int SAMPLE_STRIDE = PY(_exact.mesh.SAMPLE_STRIDE);
constexpr int TAPS = PY(_exact.mesh.TAPS);
constexpr int MIN_SAMPLES = PY(_exact.flatten.MIN_SAMPLES);
constexpr int MAX_DEGREE = PY(_exact.mesh.MAX_DEGREE);
constexpr int MAX_TERMS = (MAX_DEGREE + 1) * (MAX_DEGREE + 2) / 2;

// The weights of a row's four nearest rows of blocks, or those rows' values in one column.
struct alignas(TAPS * sizeof(Real)) Taps {
  Real a, b, c, d;

  DEVICE Real times(const Taps& other) const {
    return a * other.a + b * other.b + c * other.c + d * other.d;
  }
};

DEVICE int sample_place(int i, int length, int stride) {
  return (2 * ((stride * i + stride / 2) % SAMPLES) + 1) * length / (2 * SAMPLES);
}

struct Mesh {
  int height, width;
  int down, tall, top, across, wide, left;  // for each axis: the blocks, their size, the margin
  int local, pooling_step;
  int plane_terms, stiff_terms, spread_terms, surface_terms;

  DEVICE int blocks() const { return down * across; }
  DEVICE int intervals() const { return max(1, down - TAPS + 1); }

  // The row and the column of one of a block's samples.
  DEVICE int2 sample(int block, int i) const {
    return {left + block % across * wide + sample_place(i, wide, SAMPLE_STRIDE),
            top + block / across * tall + sample_place(i, tall, 1)};
  }
};

struct MeshTables {
  const double* terms;
  const int* first_row;  // of blocks, for each row of pixels
  const Taps* row_weights;
  const int* first_column;
  const double* column_weights;
};

// The upper median of the warp's values, or NaN if it is not finite or too few are numbers.
DEVICE Real warp_median(Real value) {
  int below = 0;
#pragma unroll
  for (int other = 0; other < 32; ++other) below += __shfl_sync(FULL_WARP, value, other) < value;
  const int numbers = __popc(__ballot_sync(FULL_WARP, value == value));
  const Real middle = warp_max(value == value && below <= numbers / 2 ? value : Real(-infinity()));
  return numbers >= MIN_SAMPLES && is_finite(middle) ? middle : not_a_number();
}

// Fits a polynomial, and leaves its errors, scaled down for outliers, at the start of `spare`.
DEVICE void robust_fit(const Mesh& mesh, const double* terms, int used, bool stiff,
                       const double* values, double* surface, double* spare) {
  constexpr int ROUNDS = PY(_exact.mesh.ROUNDS);
  constexpr int SUPPLE_REACH = PY(_exact.mesh.SUPPLE_REACH);
  constexpr float MIN_WEIGHT = PY(_exact.mesh.MIN_WEIGHT);
  constexpr double OUTLIER = PY(_exact.mesh.OUTLIER);
  constexpr double RIDGE = PY(_exact.mesh.RIDGE);
  const int count = mesh.blocks();
  double *errors = spare, *known = spare + count, *weights = spare + 2 * count;
  const int numbers = sum_of<int>(count, [&](int block) {
    const bool finite = is_finite(values[block]);
    known[block] = finite ? values[block] : 0;
    weights[block] = finite;
    return finite;
  });
#pragma unroll 1
  for (int turn = 0; turn < (stiff ? 2 * ROUNDS : ROUNDS); ++turn) {
    least_squares<MAX_TERMS>(terms, used, weights, known, count, RIDGE, surface);
    for_each(count, [&](int block) {
      errors[block] = weights[block] > 0 ? fabs(known[block] - surface[block]) : not_a_number();
    });
    if (!numbers) break;
    const double scale = 1 / (select(errors, count, numbers / 2) + 1e-300);
    for_each(count, [&](int block) {
      if (!(weights[block] > 0)) return;
      const float error = fmin(errors[block] * scale, 1e30), share = fmin(error / OUTLIER, 1.0);
      const float tukey = MIN_WEIGHT + (1 - share * share) * (1 - share * share);
      weights[block] = turn < ROUNDS ? 1 / fmax(error / (stiff ? 1 : SUPPLE_REACH), 1.0f) : tukey;
    });
  }
  for_each(count, [&](int i) { errors[i] = (known[i] - surface[i]) * weights[i]; });
}

// Writes the stiffest surface that fits. `spare` has three values for each block.
DEVICE void smooth(const Mesh& mesh, const double* terms, int most_terms, bool local,
                   const double* values, double* surface, double* spare) {
  constexpr double MAX_CORRELATION = PY(_exact.mesh.MAX_CORRELATION);
  const int count = mesh.blocks(), across = mesh.across;
#pragma unroll 1
  for (int attempt = 0; attempt < 3; ++attempt) {
    const int used = attempt == 0 ? mesh.plane_terms : attempt == 1 ? mesh.stiff_terms : most_terms;
    robust_fit(mesh, terms, used, attempt < 2, values, surface, spare);
    const double excess = sum_of<double>(count, [&](int block) {
      const double below = block + across < count ? spare[block + across] : 0;
      const double beside = (block + 1) % across ? spare[block + 1] : 0;
      return spare[block] * (below + beside - 2 * MAX_CORRELATION * spare[block]);
    });
    if (!(excess > 0)) return;
  }
  if (!local) return;
  for_each(count, [&](int i) { spare[i] = is_finite(values[i]) ? values[i] - surface[i] : 0; });
  for_each(count, [&](int block) {
    const auto rest = [&](int place) {
      const int y = min(max(block / across + place / 3 - 1, 0), mesh.down - 1);
      return spare[y * across + min(max(block % across + place % 3 - 1, 0), across - 1)];
    };
    double middle = -infinity();  // the greatest of the nine with at most four below it
#pragma unroll 1
    for (int place = 0; place < 9; ++place) {
      const double value = rest(place);
      int below = 0;
#pragma unroll 1
      for (int other = 0; other < 9; ++other) below += rest(other) < value;
      if (below <= 4) middle = fmax(middle, value);
    }
    surface[block] += middle;
  });
}

// Gives each row of blocks a value in every column. `profiles` is [interval][column], and keeps
// the four rows that an interval between them needs side by side.
DEVICE void interpolate_across(const Mesh& mesh, const MeshTables& tables, const double* values,
                               Taps* profiles) {
  for_each(mesh.width, [&](int x) {
    const int first = tables.first_column[x];
    Taps window = {};
#pragma unroll 1
    for (int row = 0; row < mesh.intervals() + TAPS - 1; ++row) {
      const double* own = values + min(row, mesh.down - 1) * mesh.across;
      double total = 0;
#pragma unroll
      for (int tap = 0; tap < TAPS; ++tap) {
        total += tables.column_weights[TAPS * x + tap] * own[min(first + tap, mesh.across - 1)];
      }
      window = {window.b, window.c, window.d, Real(total)};
      if (row >= TAPS - 1) profiles[i64(row - (TAPS - 1)) * mesh.width + x] = window;
    }
  });
}
