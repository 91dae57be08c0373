// The fields and their spreads, as pyramid.py and `_fields` in analysis.py define them.
// Launches: smooth for each level, and measure_spreads.
#include "robust.cuh"

// A block owns a square of the field. It smooths along and then down, in shared memory.
KERNEL smooth(Launch launch) {
  __shared__ float tile[SQUARE + 4][SQUARE + 4], along[SQUARE + 4][SQUARE];
  const Image image = launch.image();
  const Plan& plan = *image.plan;
  const Level& level = plan.levels[launch.stage];
  const int height = level.height, width = level.width;
  const Square square(launch, width);
  float outer = plan.first_taps[0], inner = plan.first_taps[1], middle = plan.first_taps[2];
  if (launch.stage) {
    const Level& finer = plan.levels[launch.stage - 1];
    const float* source = image.own(plan.fields) + finer.first_node;
    const int rows = finer.height, columns = finer.width;
    const auto at = [&](int y, int x) {
      return y < rows && x < columns ? source[y * columns + x] : 0;
    };
    square.load(tile, height, width, 0, [&](int y, int x) {
      return (at(2 * y, 2 * x) + at(2 * y, 2 * x + 1) + at(2 * y + 1, 2 * x) +
              at(2 * y + 1, 2 * x + 1)) /
             4;
    });
    outer = PY(_adaptive.pyramid.BINOMIAL[0]), inner = PY(_adaptive.pyramid.BINOMIAL[1]),
    middle = PY(_adaptive.pyramid.BINOMIAL[2]);
  } else {
    const float* scores = image.scores(!image.skips(1));
    square.load(tile, height, width, 0,
                [&](int y, int x) { return or_zero(scores[y * width + x]); });
  }
  const auto smoothed = [&](const float* first, int stride) {
    return outer * (first[0] + first[4 * stride]) + inner * (first[stride] + first[3 * stride]) +
           middle * first[2 * stride];
  };
  for (int row = warp(); row < SQUARE + 4; row += WARPS)
    along[row][lane()] = smoothed(&tile[row][lane()], 1);
  __syncthreads();
  float* field = image.own(plan.fields) + level.first_node;
  square.for_each_pixel(height, width, [&](int y, int x) {
    field[y * width + x] = smoothed(&along[y - square.top][lane()], SQUARE);
  });
}

// Tells whether a pixel of the image is clear of objects and gaps.
DEVICE bool is_clear(Image image, int y, int x) {
  constexpr int HAS_SOURCE = 2;  // as in bands.cu
  const Axis &rows = image.plan->axes[0], &columns = image.plan->axes[1];
  y = min(y, image.height() - 1), x = min(x, image.width() - 1);
  const int down = image.table(rows.block)[y], across = image.table(columns.block)[x];
  const float in_row =
      image.own(rows.pieces)[(HAS_SOURCE * int(columns.blocks) + across) * image.height() + y];
  const float in_column =
      image.own(columns.pieces)[(HAS_SOURCE * int(rows.blocks) + down) * image.width() + x];
  return !in_row && !in_column && image.record().clear[down * int(columns.blocks) + across];
}

DEVICE int margin_of(int length) {
  return length > 4 * PY(_adaptive.pyramid.MARGIN) ? PY(_adaptive.pyramid.MARGIN) : 0;
}

// As a share of white noise's, or 1 if it is unknown.
DEVICE double roughness_of(Image image, int number) {
  const Level& level = image.plan->levels[number];
  volatile double* spreads = image.record().spreads[number];
  const bool down = margin_of(level.height), across = margin_of(level.width);
  const double product = spreads[down ? 1 : 2] * spreads[across ? 2 : 1];
  return spreads[0] && product
             ? fmin(product / (spreads[0] * spreads[0]) / level.white_roughness, 1.0)
             : 1;
}

DEVICE void describe_fields(Image image) {
  Record& record = image.record();
  const int count = image.plan->level_count;
  const double least =
      record.unit == PY(_adaptive.encoding.BLANK_UNIT) ? PY(_adaptive.analysis.BLANK_SIGMA) : 0;
  double finer = 0;
#pragma unroll 1
  for (int number = 0; number < count; ++number) {
    const Level& level = image.plan->levels[number];
    auto& field = record.fields[number];
    const double blotches =
        image.plan->is_texture
            ? 1
            : roughness_of(image, min(number + 2, count - 1)) / PY(_adaptive.analysis.BLOTCHY);
    field.roughness = roughness_of(image, number) *
                      fmin(fmax(blotches, PY(_adaptive.analysis.MIN_BLOTCHES)), 1.0) *
                      level.white_roughness;
    const double places =
        fmax(record.stages[!image.skips(1)].area * field.roughness / (1 << 2 * number), 1.0);
    if (const double own = across_blocks(record.spreads[number][0]) / level.white_sigma) {
      finer =
          fmin(fmax(finer, own), own * (1 + PY(_adaptive.analysis.MAX_BAD_LUCK) / sqrt(places)));
    } else if (!finer) {
      const double measured = record.stages[!image.skips(1)].correlation;
      const double correlation =
          fmin(fmax(measured, PY(_adaptive.analysis.MIN_CORRELATION)), 1 - level.white_sigma);
      finer = (1 + correlation) / (1 - correlation);
    }
    field.sigma = fmax(finer, least) * level.white_sigma;
    field.log_places = log10(places / level.share);
    const double rest = fmax(field.log_places - PY(_adaptive.analysis.RARE) - level.a, 0.0);
    const double root = 2 * rest / (level.b + sqrt(level.b * level.b + 4 * level.c * rest));
    field.rare_mass = root * root / field.roughness;
    field.heaviest[0] = field.heaviest[1] = field.rare[0] = field.rare[1] = 0;
  }
}

// A block owns the samples of one field, or of its steps down or across.
KERNEL measure_spreads(Launch launch) {
  const Image image = launch.image();
  const int number = launch.part() / 3, kind = launch.part() % 3;
  const Level& level = image.plan->levels[number];
  const int width = level.width, step = level.sample_step;
  const int top = margin_of(level.height), left = margin_of(width);
  const int across = ceil_div(width - 2 * left, step),
            count = ceil_div(level.height - 2 * top, step) * across;
  float* sizes = image.own(image.plan->samples) + level.first_sample + kind * count;
  const int known = sum_of<int>(count, [&](int i) {
    const int y = top + i / across * step, x = left + i % across * step + i / across % step;
    const int middle = 1 << number >> 1;
    const bool is_used =
        x < width - left && is_clear(image, (y << number) + middle, (x << number) + middle);
    const float* own = image.own(image.plan->fields) + level.first_node + y * width + x;
    sizes[i] = !is_used ? not_a_number()
               : kind   ? fabsf(own[kind == 1 ? top * width : left] - *own)
                        : fabsf(*own);
    return is_used;
  });
  double sigma = scatter(sizes, count);
#pragma unroll 1
  for (int round = 0; round < PY(_adaptive.pyramid.ROUNDS); ++round) {
    const float unit = sigma;  // Squares of the samples themselves could underflow.
    const float total = sum_of(count, [&](int i) {
      const float size =
          sizes[i] == sizes[i] ? fminf(sizes[i] / unit, PY(_adaptive.pyramid.WINSOR)) : 0;
      return size * size;
    });
    sigma *= sqrt(total / known / PY(_adaptive.pyramid.WINSORISED_VARIANCE));
  }
  const bool is_known =
      known >= PY(_adaptive.pyramid.MIN_SAMPLES) && sigma > PY(_adaptive.pyramid.MIN_SIGMA);
  if (!threadIdx.x) across_blocks(image.record().spreads[number][kind]) = is_known ? sigma : 0;
  if (launch.is_last() && !threadIdx.x) describe_fields(image);
}
