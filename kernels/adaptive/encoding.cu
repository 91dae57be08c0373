// Gaps, ties and mosaics, as gaps.py and encoding.py define them. Each entry of an image's memory
// is written by one thread, and read after a barrier or in a later launch.
// Launches: read_runs, read_encoding, write_values.
#include "../common/values.cuh"
#include "robust.cuh"

constexpr double EXTREME = PY(_adaptive.gaps.EXTREME);

DEVICE double pixel_at(const Batch& batch, int image, int y, int x) {
  return batch.is_excluded(image, y, x) ? not_a_number()
                                        : read_exactly(batch.pixels.at(image, y, x));
}

// Where a run lies.
struct Run {
  int first, lines, span;  // of its edge
  bool in_row, backwards;

  DEVICE Run(Image image, int run) : in_row(run < 2 * image.height()) {
    lines = in_row ? image.height() : image.width();
    span = in_row ? image.width() : image.height();
    first = in_row ? 0 : 2 * image.height();
    backwards = run >= first + lines;
    first += backwards * lines;
  }
};

DEVICE int run_count(Image image) { return 2 * (image.height() + image.width()); }

// A warp follows a run, 32 pixels at a time.
KERNEL read_runs(Launch launch, Batch batch) {
  const Image image = launch.image();
  const int index = launch.part() * WARPS + warp();
  if (index >= run_count(image)) return;
  const Run run(image, index);
  double value = not_a_number();
  int length = 0, depth = 0;
#pragma unroll 1
  for (int start = 0; start < run.span; start += 32) {
    const int step = start + lane(), along = index - run.first;
    const int inward = run.backwards ? run.span - 1 - step : step;
    double pixel = not_a_number();
    if (step < run.span)
      pixel = pixel_at(batch, launch.number(), run.in_row ? along : inward,
                       run.in_row ? inward : along);
    const u32 present = __ballot_sync(FULL_WARP, pixel == pixel);
    if (present && !length) value = __shfl_sync(FULL_WARP, pixel, __ffs(present) - 1);
    const u32 others = present & ~__ballot_sync(FULL_WARP, pixel == value);
    const u32 equal = present & (others - 1) & ~others;
    length += __popc(equal);
    if (equal) depth = start + 32 - __clz(equal);
    if (others) break;
  }
  if (lane()) return;
  image.own(image.plan->run_values)[index] = value;
  image.own(image.plan->run_lengths)[index] = length;
  image.own(image.plan->run_depths)[index] = depth;
}

DEVICE bool in_gap(Image image, int y, int x) {
  const int *depths = image.own(image.plan->gap_depths), height = image.height(),
            width = image.width();
  return x < depths[y] || x >= width - depths[height + y] || y < depths[2 * height + x] ||
         y >= height - depths[2 * height + width + x];
}

// The surveyed pixels, their partners, and what is left of them outside the gaps.
struct Pairs {
  double read[2][PAIRS], own[PAIRS], steps[PAIRS];
};
static_assert(sizeof(Pairs) <= sizeof(Record::spare));
DEVICE Pairs& pairs_of(Image image) { return *(Pairs*)image.record().spare; }

// Returns the numbers of equal and of unequal pairs.
ROUTINE int2 leave_out_gaps(Image image) {
  Pairs& pairs = pairs_of(image);
  const int count = image.plan->surveyed_pairs;
  const int equal = sum_of<int>(count, [&](int i) {
    const auto outside = [&](int partner) {
      const int2 place = image.table(image.plan->pair_places)[partner * count + i];
      return place.x == NOWHERE || in_gap(image, place.x, place.y) ? not_a_number()
                                                                   : pairs.read[partner][i];
    };
    pairs.own[i] = outside(0);
    pairs.steps[i] = outside(1) - pairs.own[i];
    return pairs.steps[i] == 0;
  });
  return {equal, sum_of<int>(count, [&](int i) { return fabs(pairs.steps[i]) > 0; })};
}

// The thread of a patch's first run follows all of it.
DEVICE void judge_patches(Image image, double low, double usual, double high) {
  const double* values = image.own(image.plan->run_values);
  int* gaps = image.own(image.plan->gap_depths);
  for_each(run_count(image), [&](int start) {
    const Run run(image, start);
    const double own = values[start];
    const int extreme = own == usual ? 0 : (own >= high) - (own <= low);
    if (!extreme || (start > run.first && values[start - 1] == own)) return;
    int stop = start, deepest = 0, shallowest = run.span, count = 0, area = 0;
#pragma unroll 1
    for (; stop < run.first + run.lines && values[stop] == own; ++stop) {
      const int depth = image.own(image.plan->run_depths)[stop];
      deepest = max(deepest, depth), shallowest = min(shallowest, depth);
      if (gaps[stop]) ++count, area += image.own(image.plan->run_lengths)[stop];
    }
    const int ends = (start == run.first) + (stop == run.first + run.lines),
              height = image.height();
    const bool in_all_corners = own == values[0] && own == values[height - 1] &&
                                own == values[height] && own == values[2 * height - 1];
    if (deepest == run.span || ends == 2 || in_all_corners) return;
    if (extreme > 0 && deepest > shallowest + 1 && !ends) {
#pragma unroll 1
      while (start < stop) gaps[start++] = 0;
    } else if (count > 1 && area >= PY(_adaptive.gaps.MIN_OBJECT)) {
      atomicOr(image.record().doubtful + (extreme < 0), 1);
    }
  });
}

DEVICE void find_gaps(Image image) {
  const Plan& plan = *image.plan;
  const double* picture = pairs_of(image).own;
  const auto for_each_gap = [&](auto depth_of) {
    for_each(run_count(image), [&](int run) {
      image.own(plan.gap_depths)[run] =
          depth_of(run, image.own(plan.run_values)[run], image.own(plan.run_lengths)[run],
                   image.own(plan.run_depths)[run]);
    });
  };
  constexpr int SUSPECT_RUN = PY(_adaptive.gaps.SUSPECT_RUN);
  for_each_gap([](int, double, int, int) { return 0; });
  const int2 all = leave_out_gaps(image);
  const double usual = quantile(picture, plan.surveyed_pairs, 0.5);
  const bool any_finite = count_numbers(picture, plan.surveyed_pairs);
  for_each_gap(
      [](int, double, int length, int depth) { return length >= SUSPECT_RUN ? depth : 0; });
  const int2 rest = leave_out_gaps(image);
  if (rest.y <= PY(_adaptive.gaps.MIN_UNEQUAL) * (all.x + all.y)) {
    for_each_gap([&](int run, double value, int length, int depth) {
      return depth == Run(image, run).span && length >= SUSPECT_RUN && value != usual && any_finite
                 ? depth
                 : 0;
    });
    return;
  }
  const double by_chance = double(PY(_adaptive.gaps.TIED_RUN) * rest.x) / rest.y;
  const double low = quantile(picture, plan.surveyed_pairs, EXTREME);
  const double high = quantile(picture, plan.surveyed_pairs, 1 - EXTREME);
  for_each_gap([&](int, double value, int length, int depth) {
    const int rim =
        value == low || value == high ? PY(_adaptive.gaps.FRINGE) : PY(_adaptive.gaps.RIM);
    const bool is_native =
        fabs(value - low / 2 - high / 2) <= PY(_adaptive.gaps.FOREIGN) * (high - low);
    return length >= PY(_adaptive.gaps.MIN_RUN) + (is_native ? by_chance : 0) ? depth + rim : 0;
  });
  judge_patches(image, low, quantile(picture, plan.surveyed_pairs, 0.5), high);
}

DEVICE void find_rounding(Image image) {
  constexpr double BLANK_UNIT = PY(_adaptive.encoding.BLANK_UNIT);
  Record& record = image.record();
  Pairs& pairs = pairs_of(image);
  const int count = image.plan->surveyed_pairs;
  const int2 counted = leave_out_gaps(image);
  const double centre = quantile(pairs.own, count, 0.5);
  once([&] {
    record.centre = centre, record.unit = BLANK_UNIT, record.dither = 1,
    record.salt = record.posterised = 0;
  });
  if (!counted.y) return;
  const bool has_shades = quantile(pairs.own, count, EXTREME) < record.centre &&
                          record.centre < quantile(pairs.own, count, 1 - EXTREME);
  const u32 salt = sum_of<u32>(count, [&](int i) {
    const double step = pairs.steps[i];
    pairs.steps[i] = step ? fabs(step) : not_a_number();
    pairs.own[i] -= record.centre;
    return step > 0 ? scrambled(i) : 0;
  });
  const double unit = fmax(quantile(pairs.steps, count, 0.5), BLANK_UNIT);
  once([&] { record.unit = unit, record.salt = salt; });
  const double ties = 1 - double(counted.y) / (counted.x + counted.y);
  const double step =
      !counted.x ? 0
                 : quantile(pairs.steps, count, fmin(ties, PY(_adaptive.encoding.MAX_STEP_SHARE)));
  const double finest =
      PY(_adaptive.encoding.PRECISION) * quantile(pairs.own, count, 0.5, nullptr, true);
  once([&] {
    record.posterised = ties > PY(_adaptive.encoding.POSTERISED_TIES) &&
                        (step == 1 || has_shades) &&
                        fabs(record.centre) >= PY(_adaptive.encoding.MIN_GREY) * step;
    double steps_wide =
        ties > PY(_adaptive.encoding.DRAWING_TIES) ? PY(_adaptive.encoding.DRAWING_DITHER) : 1;
    if (record.posterised) steps_wide = PY(_adaptive.encoding.POSTERISED_DITHER);
    record.dither = fmin(fmax(steps_wide * (step / record.unit), finest / record.unit),
                         PY(_adaptive.encoding.LIMIT));
  });
}

// Gives pixels their values, but for a mosaic.
struct Encoder {
  double centre, scale;
  float dither;
  u32 salt;

  DEVICE Encoder(const Record& record)
      : centre(record.centre), scale(1 / record.unit), dither(record.dither), salt(record.salt) {}

  DEVICE float value(Image image, double pixel, int y, int x) const {
    constexpr int BITS = PY(_numerics.dither.CHANCE_BITS);
    if (pixel != pixel || in_gap(image, y, x)) return not_a_number();
    const float uniform =
        (scrambled(y * image.width() + x + salt) >> (32 - BITS)) * (1.0f / (1 << BITS));
    return clipped((pixel - centre) * scale, PY(_adaptive.encoding.LIMIT)) +
           (uniform - 0.5f) * dither;
  }
};

// The mean of a cell's entries that are a whole period from entry i.
DEVICE float repeating(const float* table, int period, int i) {
  float sum = 0;
#pragma unroll 1
  for (int y = i / CELL % period; y < CELL; y += period) {
#pragma unroll 1
    for (int x = i % period; x < CELL; x += period) sum += table[y * CELL + x];
  }
  return sum * (period * period) / (CELL * CELL);
}

DEVICE void find_mosaic(Image image, const Batch& batch, int number) {
  constexpr int PLACES = CELL * CELL, MIN_CELLS = PY(_adaptive.encoding.MIN_CELLS);
  constexpr float MAX_GAIN = PY(_adaptive.encoding.MAX_GAIN);
  Record& record = image.record();
  const int count = image.plan->cells;
  float *cells = (float*)record.spare, *means = cells + SURVEYED * PLACES,
        *pattern = means + SURVEYED;
  for_each(count * PLACES, [&](int i) {
    const int2 corner = image.table(image.plan->corners)[i / PLACES];
    const int y = corner.x + i % PLACES / CELL, x = corner.y + i % CELL;
    cells[i] = Encoder(record).value(image, pixel_at(batch, number, y, x), y, x);
  });
  for_each(count, [&](int cell) {
    float total = 0, present = 0;
#pragma unroll 1
    for (int i = cell * PLACES; i < (cell + 1) * PLACES; ++i)
      total += or_zero(cells[i]), present += cells[i] == cells[i];
    means[cell] = total / present;
  });
#pragma unroll 1
  for (int place = warp(); place < PLACES; place += WARPS) {
    summarise(record, place, [&](int cell) {
      return cell < count ? cells[cell * PLACES + place] - means[cell] : not_a_number();
    });
  }
  if (sum_of<int>(PLACES, [&](int i) { return record.counts[i] < MIN_CELLS; })) return;
  const float mean = sum_of(PLACES, [&](int i) { return record.middles[i] / PLACES; });
  for_each(PLACES, [&](int i) {
    float lines = 0;
#pragma unroll 1
    for (int j = 0; j < CELL; ++j)
      lines += record.middles[i / CELL * CELL + j] + record.middles[j * CELL + i % CELL];
    pattern[i] = record.middles[i] + mean - lines / CELL;
  });
  static_assert(PY(_adaptive.encoding.PERIODS[0]) == 2 && PY(_adaptive.encoding.PERIODS[1]) == 4);
#pragma unroll 1
  for (int period = 2; period <= PY(_adaptive.encoding.PERIODS[2]); period += 2) {
    const float surplus = sum_of(PLACES, [&](int i) {
      const float repeated = repeating(pattern, period, i);
      return repeated * repeated - float(PY(_adaptive.encoding.PERIODIC)) * pattern[i] * pattern[i];
    });
    if (!(surplus > 0)) continue;
    const float level = quantile(means, count, 0.5);
    const float sigma = sum_of(PLACES, [&](int i) { return record.sigmas[i] / PLACES; });
    for_each(PLACES, [&](int i) {
      record.offsets[i] = level + repeating(record.middles, period, i);
      record.gains[i] =
          sigma ? fminf(fmaxf(repeating(record.sigmas, period, i) / sigma, 1 / MAX_GAIN), MAX_GAIN)
                : 1;
    });
    once([&] { record.has_mosaic = true; });
    return;
  }
}

// A block owns an image, and reads a few thousand of its pixels.
KERNEL read_encoding(Launch launch, Batch batch) {
  const Image image = launch.image();
  Record& record = image.record();
  once([&] {
    record.doubtful[0] = record.doubtful[1] = record.has_mosaic = record.excluded =
        record.blocks_done = 0;
  });
  const int count = image.plan->surveyed_pairs;
  for_each(2 * count, [&](int i) {
    const int2 place = image.table(image.plan->pair_places)[i];
    const double pixel =
        place.x == NOWHERE ? not_a_number() : pixel_at(batch, launch.number(), place.x, place.y);
    pairs_of(image).read[i >= count][i % count] = is_finite(pixel) ? pixel : not_a_number();
  });
  find_gaps(image);
  find_rounding(image);
  find_mosaic(image, batch, launch.number());
}

// A block owns a square, and a thread some of its pixels.
KERNEL write_values(Launch launch, Batch batch) {
  const Image image = launch.image();
  Record& record = image.record();
  const Encoder encoder(record);
  const int number = launch.number(), width = image.width(), has_mosaic = record.has_mosaic;
  float* values = image.own(image.plan->values);
  int excluded = 0;
  Square(launch, width).for_each_pixel(image.height(), width, [&](int y, int x) {
    excluded += batch.is_excluded(number, y, x);
    const float value = encoder.value(image, pixel_at(batch, number, y, x), y, x);
    const int place = has_mosaic ? y % CELL * CELL + x % CELL : 0;
    values[y * width + x] =
        has_mosaic ? (value - record.offsets[place]) / record.gains[place] : value;
  });
  if (!batch.exclude.data) return;
  excluded = warp_sum(excluded);
  if (!lane() && excluded) atomicAdd(&record.excluded, excluded);
}
