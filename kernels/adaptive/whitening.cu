// Whitening, as whitening.py defines it. It reads the first stage's scores, and writes the values
// of the second. Launches: fit_filter, apply_filter.
#include "robust.cuh"

constexpr int RADIUS = PY(_adaptive.whitening.RADIUS), SIDE = 2 * RADIUS + 1;
constexpr int PATCH = EARLIER + 1;  // pixels, of which the place's own is the last
constexpr int FREQUENCIES = PY(_adaptive.whitening.FREQUENCIES);
constexpr float OUTLIER = PY(_adaptive.whitening.OUTLIER);

DEVICE int down_to(int term) { return term / SIDE - RADIUS; }
DEVICE int across_to(int term) { return term % SIDE - RADIUS; }

// In half turns.
DEVICE float angle_of(int term, int frequency) {
  return (down_to(term) * (frequency / FREQUENCIES) + across_to(term) * (frequency % FREQUENCIES)) *
         (2.0f / FREQUENCIES);
}

DEVICE float window_at(int term) {
  const float root =
      cospif(down_to(term) / (2.0f * RADIUS + 2)) * cospif(across_to(term) / (2.0f * RADIUS + 2));
  return root * root;
}

// Takes the regression's weights in `fit.coefficients`.
DEVICE void write_taps(Record& record, float error) {
  constexpr int COUNT = FREQUENCIES * FREQUENCIES;
  float* gains = (float*)record.fit.values;
  const float mean = sum_of(COUNT, [&](int frequency) {
    float real = 1, imaginary = 0;
#pragma unroll 1
    for (int term = 0; term < EARLIER; ++term) {
      real -= float(record.fit.coefficients[term]) * cospif(angle_of(term, frequency));
      imaginary += float(record.fit.coefficients[term]) * sinpif(angle_of(term, frequency));
    }
    gains[frequency] = sqrtf(real * real + imaginary * imaginary) / error;
    return gains[frequency] / COUNT;
  });
  const float sum = sum_of(EARLIER, [&](int term) {
    float tap = 0;
#pragma unroll 1
    for (int i = 0; i < COUNT; ++i) tap += cospif(angle_of(term, i)) * gains[i] / COUNT;
    return record.taps[term] = tap;
  });
  const float lost = (gains[0] - mean - 2 * sum) / (1 + 2 * sum_of(EARLIER, window_at));
  for_each(EARLIER, [&](int term) { record.taps[term] += lost * window_at(term); });
  once([&] { record.taps_total = gains[0]; });
}

// A block sums the products of THREADS patches. The last one adds those sums, in a fixed order.
KERNEL fit_filter(Launch launch) {
  __shared__ float patches[PATCH][THREADS + 1];
  constexpr int SUMS = PATCH * PATCH + 1;  // The last is the number of patches.
  static_assert(PY(_adaptive.whitening.PATCHES) / THREADS * SUMS * sizeof(float) <=
                sizeof(Record::spare));
  const Image image = launch.image();
  if (image.skips(1)) return;
  Record& record = image.record();
  volatile float* sums = (float*)record.spare;
  const int sample = launch.part() * THREADS + threadIdx.x, width = image.width();
  const int2 place =
      image.table(image.plan->places)[sample < SURVEYED * image.blocks() ? sample : 0];
  bool usable = sample < SURVEYED * image.blocks() && place.x >= RADIUS && place.y >= RADIUS &&
                place.y < width - RADIUS;
#pragma unroll 1
  for (int term = 0; term < PATCH && usable; ++term) {
    const float score =
        image.scores(0)[(place.x + down_to(term)) * width + place.y + across_to(term)];
    patches[term][threadIdx.x] = score;
    usable = fabsf(score) < OUTLIER;
  }
#pragma unroll 1
  for (int term = 0; term < PATCH && !usable; ++term) patches[term][threadIdx.x] = 0;
  const int own_count = sum_of<int>(THREADS, [&](int) { return usable; });
  for_each(SUMS, [&](int entry) {
    float sum = entry == SUMS - 1 ? own_count : 0;
#pragma unroll 4
    for (int i = 0; i < THREADS && entry < SUMS - 1; ++i)
      sum += patches[entry / PATCH][i] * patches[entry % PATCH][i];
    sums[launch.part() * SUMS + entry] = sum;
  });
  if (!launch.is_last()) return;

  const auto total = [&](int entry) {
    double sum = 0;
#pragma unroll 1
    for (int part = 0; part < launch.blocks(); ++part) sum += sums[part * SUMS + entry];
    return sum;
  };
  Fit& fit = record.fit;
  const int count = total(SUMS - 1);
  for_each(PATCH * PATCH, [&](int entry) {
    const int row = entry / PATCH, column = entry % PATCH;
    fit.gram[row][column] =
        total(entry) / max(count, 1) + (row == column) * PY(_adaptive.whitening.FLOOR);
  });
  solve(fit, EARLIER, 0, 0, 0);  // It leaves the last row as it is.
  const double variance = fit.gram[EARLIER][EARLIER];
  const double explained = sum_of<double>(
      EARLIER, [&](int term) { return fit.coefficients[term] * fit.gram[EARLIER][term]; });
  if (count >= PY(_adaptive.whitening.MIN_PATCHES) &&
      explained * count >= PY(_adaptive.whitening.MIN_EXPLAINED) * EARLIER * variance) {
    return write_taps(record, sqrt(variance - explained));
  }
  for_each(EARLIER, [&](int term) { record.taps[term] = 0; });
  once([&] { record.taps_total = 1; });
}

// A block owns a square, and reads it with a rim of one solid square.
KERNEL apply_filter(Launch launch) {
  constexpr int RIM = PY(_adaptive.whitening.SOLID_SIDE), SQUARES = SQUARE / RIM + 2;
  static_assert(RIM >= RADIUS && SQUARE % RIM == 0);
  __shared__ float tile[SQUARE + 2 * RIM][SQUARE + 2 * RIM], taps[EARLIER];
  __shared__ bool is_solid[SQUARES][SQUARES];
  const Image image = launch.image();
  if (image.skips(1)) return;
  const int height = image.height(), width = image.width();
  const Square square(launch, width);
  const float *scores = image.scores(0), total = image.record().taps_total;
  if (threadIdx.x < EARLIER) taps[threadIdx.x] = image.record().taps[threadIdx.x];
  square.load(tile, height, width, not_a_number(),
              [&](int y, int x) { return scores[y * width + x]; });
  bool any_solid = false;
  for_each(SQUARES * SQUARES, [&](int i) {
    const float* corner = &tile[i / SQUARES * RIM][i % SQUARES * RIM];
    bool solid = true;
#pragma unroll 1
    for (int j = 0; j < RIM * RIM && solid; ++j)
      solid = copysignf(1, *corner) * corner[j / RIM * (SQUARE + 2 * RIM) + j % RIM] > OUTLIER;
    any_solid |= is_solid[0][i] = solid;
  });
  any_solid = __syncthreads_or(any_solid);
  float* values = image.own(image.plan->values);
  square.for_each_pixel(height, width, [&](int y, int x) {
    const int down = y - square.top + RIM, across = x - square.left + RIM;
    const float own = tile[down][across];
    bool is_near_solid = false;
    if (any_solid) {
      for (int i = 0; i < 9; ++i)
        is_near_solid |= is_solid[down / RIM + i / 3 - 1][across / RIM + i % 3 - 1];
    }
    float white = is_near_solid ? own : own * total;
    if (!is_near_solid) {
#pragma unroll
      for (int term = 0; term < EARLIER; ++term) {
        const float pair = tile[down + down_to(term)][across + across_to(term)] +
                           tile[down - down_to(term)][across - across_to(term)] - 2 * own;
        if (pair == pair) white += ((volatile float*)taps)[term] * pair;
      }
    }
    values[y * width + x] = white;
  });
}
