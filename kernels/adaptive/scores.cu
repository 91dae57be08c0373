// The first pass, as scores.py defines it. In each fit a warp summarises a block of the image, and
// the launch's last block then fits the summaries. Launches: fit_level, fit_noise, write_scores.
#include "robust.cuh"

constexpr float MAX_SCORE = PY(_adaptive.scores.MAX_SCORE);
constexpr float MIN_SIGMA = PY(_adaptive.scores.MIN_SIGMA);

DEVICE int2 place_of(Image image, int partner, int sample) {
  return image.table(image.plan->places)[partner * SURVEYED * image.blocks() + sample];
}

DEVICE float value_at(Image image, int2 place) {
  return image.own(image.plan->values)[place.x * image.width() + place.y];
}

DEVICE float surface_at(Image image, Offset<float> rows, int2 place) {
  return surface_at(image.own(rows), place.x, image.table(image.plan->axes[1].t)[place.y]);
}

// Tells whether this block is the last, and so can read every summary.
DEVICE bool summarise_blocks(const Launch& launch, bool less_level) {
  const Image image = launch.image();
  const int block = launch.part() * WARPS + warp();
  if (block < image.blocks()) {
    summarise(image.record(), block, [&](int i) {
      const int2 place = place_of(image, 0, i * image.blocks() + block);
      return value_at(image, place) -
             (less_level ? surface_at(image, image.plan->level_rows, place) : 0);
    });
  }
  return launch.is_last();
}

KERNEL fit_level(Launch launch) {
  const Image image = launch.image();
  if (image.skips(launch.stage) || !summarise_blocks(launch, false)) return;
  Record& record = image.record();
  for_each(image.blocks(), [&](int i) {
    record.fit.values[i] = across_blocks(record.middles[i]);
    record.fit.weights[i] = double(across_blocks(record.counts[i])) / SURVEYED;
  });
  fit_surface(image, image.plan->is_texture && !launch.stage, OCTIC);
  for_each(image.blocks(), [&](int i) { record.quiet[i] = record.fit.quiet[i]; });
  for_each(FUNCTIONS * FUNCTIONS,
           [&](int i) { record.stages[launch.stage].level[i] = float(record.fit.surface[i]); });
  write_rows(image, image.plan->level_rows);
}

struct Curve {
  float low, middle, high, slopes[4];

  DEVICE Curve(const Stage& stage)
      : low(stage.knots[0]),
        middle(stage.knots[1]),
        high(stage.knots[2]),
        slopes{stage.slopes[0], stage.slopes[1], stage.slopes[2], stage.slopes[3]} {}

  DEVICE float bent(float z) const {
    float score = slopes[0] * (fminf(z, low) - low) + slopes[3] * (fmaxf(z, high) - high);
    score += slopes[1] * (fminf(fmaxf(z, low), middle) - middle);
    score += slopes[2] * (fminf(fmaxf(z, middle), high) - middle);
    return z == z ? clipped(score, MAX_SCORE) : z;
  }
};

// Rows of the standardised samples, and of their neighbours to the right and below.
DEVICE float* samples_of(Image image, int partner) {
  return (float*)image.record().spare + partner * CURVE_SAMPLES;
}
DEVICE int sample_count(Image image) {
  return min(CURVE_SAMPLES / image.blocks(), SURVEYED) * image.blocks();
}

DEVICE float sigma_at(Image image, const Stage& stage, int2 place) {
  return fmaxf(surface_at(image, image.plan->sigma_rows, place),
               MIN_SIGMA * float(stage.typical_sigma));
}

// Returns how many neighbours of usable samples lie in the image.
DEVICE int standardise_samples(Image image, const Stage& stage) {
  constexpr float IN_OBJECT = PY(_adaptive.scores.IN_OBJECT);
  return sum_of<int>(sample_count(image), [&](int i) {
    const float sigma = sigma_at(image, stage, place_of(image, 0, i));
    int inside = -1;
#pragma unroll 1
    for (int partner = 0; partner < 3; ++partner) {
      const int2 place = place_of(image, partner, i);
      const bool is_read = place.x != NOWHERE && image.record().quiet[i % image.blocks()];
      samples_of(image, partner)[i] =
          is_read
              ? (value_at(image, place) - surface_at(image, image.plan->level_rows, place)) / sigma
              : not_a_number();
      inside += is_read;
    }
    float &own = samples_of(image, 0)[i], right = samples_of(image, 1)[i],
          below = samples_of(image, 2)[i];
    if ((right > IN_OBJECT && below > IN_OBJECT) || (right < -IN_OBJECT && below < -IN_OBJECT))
      own = not_a_number();
    return own == own ? inside : 0;
  });
}

DEVICE void fit_curve(Image image, Stage& stage) {
  __shared__ float knots[5];
#pragma unroll 1
  for (int i = 0; i < 5; ++i) {
    const double share = i == 0   ? PY(_adaptive.scores.KNOT_SHARES[0])
                         : i == 1 ? PY(_adaptive.scores.KNOT_SHARES[1])
                         : i == 2 ? PY(_adaptive.scores.KNOT_SHARES[2])
                         : i == 3 ? PY(_adaptive.scores.KNOT_SHARES[3])
                                  : PY(_adaptive.scores.KNOT_SHARES[4]);
    const float knot = quantile(samples_of(image, 0), sample_count(image), share);
    once([&] { knots[i] = knot; });
  }
  once([&] {
    const auto length = [&](int i) {
      return fmaxf(knots[i + 1] - knots[i], PY(_adaptive.scores.MIN_PIECE));
    };
    const auto tail = [&](int outer, int inner) {
      return fminf(fmaxf(length(outer), float(PY(_adaptive.scores.MIN_TAIL)) * length(inner)),
                   float(PY(_adaptive.scores.MAX_TAIL)) * length(inner));
    };
    const float above = length(2) + length(3), below = length(0) + length(1);
    stage.skew = (above - below) / (above + below);
    for (int i = 0; i < 3; ++i) stage.knots[i] = knots[i + 1];
    stage.slopes[0] = 1 / tail(0, 1), stage.slopes[1] = 1 / length(1);
    stage.slopes[2] = 1 / length(2), stage.slopes[3] = 1 / tail(3, 2);
  });
}

DEVICE float discount(Image image, const Stage& stage, float sign, int usable) {
  const int lone = sum_of<int>(sample_count(image), [&](int i) {
    if (!(sign * Curve(stage).bent(samples_of(image, 0)[i]) > PY(_adaptive.scores.OUTLIER)))
      return false;
    const int2 place = place_of(image, 0, i);
    const float level = surface_at(image, image.plan->level_rows, place),
                sigma = sigma_at(image, stage, place);
    int high = 0;
#pragma unroll 1
    for (int near = 0; near < 9; ++near) {
      const int y = place.x + near / 3 - 1, x = place.y + near % 3 - 1;
      if (u32(y) >= u32(image.height()) || u32(x) >= u32(image.width())) continue;
      high += sign * Curve(stage).bent((value_at(image, {y, x}) - level) / sigma) >
              PY(_adaptive.scores.CLIP);
    }
    return high <= 2;
  });
  const float share =
      fminf(float(PY(_adaptive.scores.GROUPS)) * (lone + 0.5f) / (usable + 1), 0.5f);
  return fmaxf(
      logf(float(PY(_adaptive.scores.CHANCE)) / image.height() / image.width()) / logf(share) - 2,
      1);
}

DEVICE void describe_noise(Image image, Stage& stage, bool is_whitened, int pairs) {
  const int count = sample_count(image);
  const auto offset = [&](int partner, int i) {
    return samples_of(image, partner)[i] - stage.knots[1];
  };
  const auto sum_of_pairs = [&](auto term) {
    return sum_of<int>(count, [&](int i) {
      return term(offset(0, i) * offset(1, i)) + term(offset(0, i) * offset(2, i));
    });
  };
  const int known = sum_of_pairs([](float product) { return int(product == product); });
  const int alike = sum_of_pairs([](float product) { return (product > 0) - (product < 0); });
  once([&] {
    stage.correlation = sinpif(0.5f * alike / max(known, 1)),
    stage.holes = pairs ? 1 - float(known) / pairs : 0;
  });
  const int usable = count_numbers(samples_of(image, 0), count);
  const float width = (1 / stage.slopes[1] + 1 / stage.slopes[2]) / 2;
  int tail = usable;
#pragma unroll 1
  for (int dark = 0; dark < 2; ++dark) {
    const float sign = dark ? -1 : 1, own = discount(image, stage, sign, usable);
    const float least = is_whitened ? PY(_adaptive.scores.WHITENED_DISCOUNT) : 0;
    once([&] { stage.discounts[dark] = fmaxf(own, least); });
    tail = min(tail, sum_of<int>(count, [&](int i) {
                 return sign * offset(0, i) > float(PY(_adaptive.scores.HEAVY_SCORE)) * width;
               }));
  }
  once([&] {
    const bool needed = tail > PY(_adaptive.scores.HEAVY_SHARE) * usable &&
                        stage.correlation > PY(_adaptive.scores.BLURRED);
    stage.whitens = (needed || image.plan->is_texture) && !is_whitened &&
                    stage.holes <= PY(_adaptive.scores.MAX_HOLES);
    stage.clip = stage.whitens            ? MAX_SCORE
                 : image.plan->is_texture ? PY(_adaptive.scores.TEXTURE_CLIP)
                                          : PY(_adaptive.scores.CLIP);
    for (int i = 0; i < 4 && stage.whitens; ++i) stage.slopes[i] = 1 / width;
    stage.area = 0;
  });
}

KERNEL fit_noise(Launch launch) {
  const Image image = launch.image();
  if (image.skips(launch.stage) || !summarise_blocks(launch, true)) return;
  Record& record = image.record();
  Stage& stage = record.stages[launch.stage];
  const float fullest =
      max_of(image.blocks(), [&](int i) { return float(across_blocks(record.counts[i])); });
  for_each(image.blocks(), [&](int i) {
    const float count = across_blocks(record.counts[i]);
    const bool is_used = count && 2 * count >= fullest;
    record.fit.values[i] = is_used ? across_blocks(record.sigmas[i]) : not_a_number();
    record.fit.weights[i] = is_used ? double(count) / SURVEYED : 0;
  });
  const double typical =
      quantile(record.fit.values, image.blocks(), 0.5) + PY(_adaptive.scores.MIN_TYPICAL);
  once([&] { stage.typical_sigma = typical; });
  fit_surface(image, image.plan->is_texture && !launch.stage, QUARTIC);
  write_rows(image, image.plan->sigma_rows);
  const int pairs = standardise_samples(image, stage);
  fit_curve(image, stage);
  describe_noise(image, stage, launch.stage, pairs);
}

// A block owns a square. It scores that and a rim in shared memory, and then tames lone pixels.
KERNEL write_scores(Launch launch) {
  __shared__ float tile[SQUARE + 2][SQUARE + 2];
  const Image image = launch.image();
  if (image.skips(launch.stage)) return;
  const Plan& plan = *image.plan;
  const Stage& stage = image.record().stages[launch.stage];
  const int height = image.height(), width = image.width();
  const Square square(launch, width);
  const Curve curve(stage);
  const float *values = image.own(plan.values), *ts = image.table(plan.axes[1].t);
  const float *levels = image.own(plan.level_rows), *sigmas = image.own(plan.sigma_rows);
  const float least = MIN_SIGMA * float(stage.typical_sigma), clip = stage.clip;
  square.load(tile, height, width, 0, [&](int y, int x) {
    const float rest = values[y * width + x] - surface_at(levels, y, ts[x]);
    return curve.bent(rest / fmaxf(surface_at(sigmas, y, ts[x]), least));
  });
  float* scores = image.scores(launch.stage);
  square.for_each_pixel(height, width, [&](int y, int x) {
    const int down = y - square.top, across = x - square.left;
    float score = tile[down + 1][across + 1];
    if (fabsf(score) > clip) {
      const float sign = copysignf(1, score);
      float total = 0, most = 0;
#pragma unroll
      for (int near = 0; near < 9; ++near) {
        const float other =
            near == 4 ? 0 : sign * or_zero(tile[down + near / 3][across + near % 3]);
        const float excess = other - clipped(other, PY(_adaptive.scores.SUPPORT));
        total += excess, most = fmaxf(most, excess);
      }
      score = clipped(score, clip + fmaxf(total - stage.discounts[score < 0] * most, 0));
    }
    scores[y * width + x] = score;
  });
}
