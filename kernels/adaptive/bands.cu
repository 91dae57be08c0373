// The second pass, as bands.py defines it. Each piece and each line is written by one thread.
// Launches: refit_level, fit_lines, flatten.
#include "robust.cuh"

constexpr int LAG = PY(_adaptive.bands.LAG);

// The pieces of the rows, for axis 0, or of the columns.
struct Pieces {
  float* sums;
  int blocks, lines;
  enum { TOTAL, COUNT, HAS_SOURCE, ROUGHNESS };

  DEVICE Pieces(Image image, int axis)
      : sums(image.own(image.plan->axes[axis].pieces)),
        blocks(image.plan->axes[1 - axis].blocks),
        lines(image.plan->axes[axis].length) {}

  DEVICE volatile float& at(int kind, int block, int line) const {
    return sums[(kind * blocks + block) * lines + line];
  }
  DEVICE bool is_clean(int block, int line) const { return !at(HAS_SOURCE, block, line); }
};

// Sums a piece, whose scores lie `stride` apart, with a team of 1 or 32 threads.
template <int TEAM>
DEVICE void sum_piece(Image image, int axis, int block, int line, const float* scores, int stride,
                      float source) {
  constexpr float MAX_PULL = PY(_adaptive.bands.MAX_PULL);
  const int* edges = image.table(image.plan->axes[1 - axis].edges);
  float total = 0, count = 0, peak = 0, roughness = 0;
#pragma unroll 1
  for (int i = edges[block] + lane() % TEAM, end = edges[block + 1]; i < end; i += TEAM) {
    const float score = scores[i * stride], earlier = i < LAG ? 0 : scores[(i - LAG) * stride];
    if (score != score) continue;
    const float pull = clipped(score, MAX_PULL);
    total += pull, ++count, peak = fmaxf(peak, fabsf(pull));
    roughness += fabsf(pull - clipped(or_zero(earlier), MAX_PULL));
  }
  if (TEAM > 1)
    total = warp_sum(total), count = warp_sum(count), peak = warp_max(peak),
    roughness = warp_sum(roughness);
  if (lane() % TEAM) return;
  const Pieces pieces(image, axis);
  pieces.at(Pieces::TOTAL, block, line) = total, pieces.at(Pieces::COUNT, block, line) = count;
  pieces.at(Pieces::HAS_SOURCE, block, line) = peak > source,
                                       pieces.at(Pieces::ROUGHNESS, block, line) = roughness;
}

// One entry of the surface that `Noise.level_in_scores` gives.
DEVICE double first_level(const Stage& stage, int entry) {
  if (!entry) return 0;
  return stage.level[entry] * (double(stage.slopes[1] + stage.slopes[2]) / 2 / stage.typical_sigma);
}

// How much further the first level goes to each side than shading would, as `_glow` in verdicts.py.
DEVICE void measure_glow(Image image, Stage& stage) {
  Record& record = image.record();
  Fit& fit = record.fit;
  const bool any_clear = sum_of<int>(image.blocks(), [&](int i) { return record.clear[i]; });
  for_each(image.plan->terms, [&](int term) {
    fit.coefficients[term] =
        stage.level[image.table(image.plan->index)[term]] / stage.typical_sigma;
  });
  for_each(image.blocks(), [&](int i) {
    const double level = terms_at(fit.coefficients, image.table(image.plan->design), 0,
                                  image.plan->terms, image.blocks(), i);
    fit.values[i] = record.clear[i] || !any_clear ? level : not_a_number();
  });
  const double middle = quantile(fit.values, image.blocks(), 0.5);
  const float up = max_of(image.blocks(), [&](int i) { return fit.values[i] - middle; });
  const float down = max_of(image.blocks(), [&](int i) { return middle - fit.values[i]; });
  const bool curves = sum_of<int>(FUNCTIONS * FUNCTIONS, [&](int i) {
    return (i >= 3 * FUNCTIONS || i % FUNCTIONS >= 3) && stage.level[i];
  });
  once([&] {
    constexpr float SHADING = PY(_adaptive.verdicts.SHADING);
    stage.glow[0] = curves * (up - SHADING * down), stage.glow[1] = curves * (down - SHADING * up);
  });
}

// A warp sums the pieces of a row, and a thread one piece of a column. The last block then fits.
KERNEL refit_level(Launch launch) {
  const Image image = launch.image();
  if (image.skips(launch.stage)) return;
  const Plan& plan = *image.plan;
  const int width = image.width(), across = plan.axes[1].blocks;
  const bool is_shaded = plan.is_texture && image.record().stages[launch.stage].whitens;
  const float source =
      is_shaded ? PY(_adaptive.bands.SOURCE_IN_TEXTURE) : PY(_adaptive.bands.SOURCE);
  const int y = launch.part() * WARPS + warp(), piece = launch.part() * THREADS + threadIdx.x;
#pragma unroll 1
  for (int block = 0; y < image.height() && block < across; ++block) {
    sum_piece<32>(image, 0, block, y, image.scores(launch.stage) + y * width, 1, source);
  }
  if (piece < plan.axes[0].blocks * width) {
    sum_piece<1>(image, 1, piece / width, piece % width, image.scores(launch.stage) + piece % width,
                 width, source);
  }
  if (!launch.is_last()) return;

  Record& record = image.record();
  Fit& fit = record.fit;
  float* shares = (float*)record.spare;
  for_each(plan.terms, [&](int term) {
    fit.coefficients[term] =
        first_level(record.stages[launch.stage], image.table(plan.index)[term]);
  });
  for_each(image.blocks(), [&](int block) {
    const Pieces pieces(image, 0);
    const int* edges = image.table(plan.axes[0].edges) + block / pieces.blocks;
    float total = 0, clean = 0, usable = 0;
#pragma unroll 1
    for (int line = edges[0], column = block % pieces.blocks; line < edges[1]; ++line) {
      const float count = pieces.at(Pieces::COUNT, column, line);
      if (pieces.is_clean(column, line))
        total += pieces.at(Pieces::TOTAL, column, line), clean += count;
      usable += count;
    }
    const float area = image.table(plan.areas)[block];
    shares[block] = usable / area;
    fit.weights[block] = fmaxf(clean / area, float(PY(_adaptive.bands.MIN_WEIGHT)) * shares[block]);
    fit.values[block] =
        total / fmaxf(clean, 1) +
        terms_at(fit.coefficients, image.table(plan.design), 0, plan.terms, image.blocks(), block);
  });
  fit_surface(image, is_shaded, OCTIC);
  for_each(FUNCTIONS * FUNCTIONS,
           [&](int i) { fit.surface[i] -= first_level(record.stages[launch.stage], i); });
  write_rows(image, plan.level_rows);
  const float least =
      float(PY(_adaptive.bands.WHOLE)) * fmaxf(quantile(shares, image.blocks(), 0.5, fit.quiet),
                                               1 - 2 * record.stages[launch.stage].holes);
  for_each(image.blocks(), [&](int i) { record.clear[i] = fit.quiet[i] && shares[i] >= least; });
  measure_glow(image, record.stages[launch.stage]);
}

// What is known of each line before its offset is shrunk.
struct LineFits {
  float *mean, *variance, *energy, *total, *freedom, *bare;
  int* is_ordinary;

  DEVICE LineFits(float* room, int lines)
      : mean(room),
        variance(mean + lines),
        energy(variance + lines),
        total(energy + lines),
        freedom(total + lines),
        bare(freedom + lines),
        is_ordinary((int*)(bare + lines)) {}
};

DEVICE bool is_trusted(Image image, int axis, int block, int line) {
  const int across = image.plan->axes[1].blocks,
            own = image.table(image.plan->axes[axis].block)[line];
  return image.record().fit.quiet[axis ? block * across + own : own * across + block] &&
         Pieces(image, axis).is_clean(block, line);
}

// mean_of(block) is the value of one of the line's pieces.
template <class Mean>
DEVICE void measure_line(Image image, int axis, int line, const LineFits& fits, Mean mean_of) {
  const Pieces pieces(image, axis);
  u32 present = 0, trusted = 0;
#pragma unroll 1
  for (int block = 0; block < pieces.blocks; ++block) {
    present |= (pieces.at(Pieces::COUNT, block, line) > 0) << block;
    trusted |= is_trusted(image, axis, block, line) << block;
  }
  const bool is_ordinary = __popc(present & trusted) >= 2;
  const u32 used = is_ordinary ? present & trusted : present;
  float total = 0, mean = 0, squares = 0;
#pragma unroll 1
  for (u32 rest = used; rest; rest &= rest - 1) {  // Welford's sums
    const float weight = pieces.at(Pieces::COUNT, __ffs(rest) - 1, line),
                value = mean_of(__ffs(rest) - 1);
    const float step = value - mean;
    total += weight, mean += step * weight / total, squares += weight * step * (value - mean);
  }
  fits.mean[line] = mean, fits.total[line] = fmaxf(total, 1), fits.freedom[line] = __popc(used) - 1;
  fits.variance[line] = squares / max(__popc(used) - 1, 1), fits.energy[line] = mean * mean * total;
  fits.is_ordinary[line] = is_ordinary;
  float bare = 0;
#pragma unroll 1
  for (u32 rest = present; rest; rest &= rest - 1) {
    const float weight = pieces.at(Pieces::COUNT, __ffs(rest) - 1, line),
                value = mean_of(__ffs(rest) - 1);
    if (fabsf(value) < float(PY(_adaptive.bands.BARE)) * fabsf(mean))
      bare = fmaxf(bare, weight * (value - mean) * (value - mean));
  }
  fits.bare[line] = bare;
}

DEVICE void shrink_offsets(const LineFits& fits, int lines, float* offsets) {
  constexpr float EVEN_SHARE = PY(_adaptive.bands.EVEN_SHARE),
                  LONE_BAND = PY(_adaptive.bands.LONE_BAND);
  const float noise = quantile(fits.variance, lines, 0.5, fits.is_ordinary);
  const float energy = quantile(fits.energy, lines, 0.5, fits.is_ordinary) /
                       float(PY(_adaptive.bands.MEDIAN_SQUARE));
  const float excess = fmaxf(energy - float(PY(_adaptive.bands.BANDED)) * noise, 0);
  const float band_variance = excess / fmaxf(quantile(fits.total, lines, 0.5, fits.is_ordinary), 1);
  for_each(lines, [&](int i) {
    const float slack = EVEN_SHARE * EVEN_SHARE * fits.energy[i] / fmaxf(fits.freedom[i], 1);
    const bool is_even =
        fits.variance[i] <= fmaxf(float(PY(_adaptive.bands.EVEN_VARIANCE)) * noise, slack);
    const bool is_band =
        is_even && (!fits.is_ordinary[i] || fits.energy[i] > LONE_BAND * LONE_BAND * noise);
    const float shrunk =
        fits.mean[i] * band_variance / (band_variance + noise / fits.total[i] + float(TINY));
    const float reach =
        is_even ? infinity() : float(PY(_adaptive.bands.UNEVEN_OFFSET)) * sqrtf(band_variance);
    constexpr float BARE_ERRORS = PY(_adaptive.bands.BARE_ERRORS);
    const bool is_whole = fits.freedom[i] > 0 && fits.bare[i] <= BARE_ERRORS * BARE_ERRORS * noise;
    offsets[i] = !is_whole ? 0 : is_band ? fits.mean[i] : clipped(shrunk, reach);
  });
}

// A block owns the offsets or the gains of the rows or the columns, and a thread a line at a time.
KERNEL fit_lines(Launch launch) {
  __shared__ float at_blocks[PY(_adaptive.grid.MAX_BLOCKS)][FUNCTIONS];
  const Image image = launch.image();
  if (image.skips(launch.stage)) return;
  const int axis = launch.part() % 2, for_gains = launch.part() / 2;
  const Axis& own = image.plan->axes[axis];
  const Pieces pieces(image, axis);
  const LineFits fits(image.own(own.fits) + for_gains * PY(_adaptive.plan.LINE_FITS) * pieces.lines,
                      pieces.lines);
  const auto per_pixel = [&](int kind, int block, int line) {
    return pieces.at(kind, block, line) / pieces.at(Pieces::COUNT, block, line);
  };
  if (for_gains) {
    const auto total = [&](int kind) {
      return sum_of<double>(pieces.lines, [&](int line) {
        float sum = 0;
#pragma unroll 1
        for (int block = 0; block < pieces.blocks; ++block)
          sum += is_trusted(image, axis, block, line) ? pieces.at(kind, block, line) : 0;
        return sum;
      });
    };
    const double count = total(Pieces::COUNT);
    const float usual = count ? total(Pieces::ROUGHNESS) / count + TINY : 1;
    for_each(pieces.lines, [&](int line) {
      measure_line(image, axis, line, fits, [&](int block) {
        const float roughness = per_pixel(Pieces::ROUGHNESS, block, line);
        return (roughness - usual) / (roughness + usual);
      });
    });
  } else {
    for_each(pieces.blocks * FUNCTIONS, [&](int at) {
      const float* means =
          image.table(image.plan->axes[1 - axis].block_basis) + at / FUNCTIONS * FUNCTIONS;
      const double* surface = image.record().fit.surface + at % FUNCTIONS * (axis ? 1 : FUNCTIONS);
      float sum = 0;
#pragma unroll 1
      for (int j = 0; j < FUNCTIONS; ++j)
        sum += means[j] * float(surface[j * (axis ? FUNCTIONS : 1)]);
      at_blocks[0][at] = sum;
    });
    for_each(pieces.lines, [&](int line) {
      measure_line(image, axis, line, fits, [&](int block) {
        float mean = per_pixel(Pieces::TOTAL, block, line);
#pragma unroll 2
        for (int i = 0; i < FUNCTIONS; ++i)
          mean -= image.table(own.basis)[line * FUNCTIONS + i] * at_blocks[block][i];
        return mean;
      });
    });
  }
  float* out = image.own(for_gains ? own.gains : own.offsets);
  shrink_offsets(fits, pieces.lines, out);
  int& is_widened = image.record().stages[launch.stage].is_widened[axis][for_gains];
  if (for_gains) {
    const int noisy = sum_of<int>(pieces.lines, [&](int i) {
      const float excess = fmaxf(out[i], PY(_adaptive.bands.MIN_CONTRAST));
      out[i] = (1 - excess) / (1 + excess);
      return out[i] < float(PY(_adaptive.bands.NOISY_GAIN));
    });
    return once([&] { is_widened = noisy; });
  }
  const float usual = quantile(out, pieces.lines, 0.5, nullptr, true);
  once([&] { is_widened = usual > float(PY(_adaptive.bands.STRONG_BANDS)); });
  const int strong =
      sum_of<int>(pieces.lines, [&](int i) { return fabsf(out[i]) >= PY(_adaptive.bands.STRONG); });
  const bool is_wide = strong > PY(_adaptive.bands.WIDE) * pieces.lines;
#pragma unroll 1
  for (int dark = 0; dark < 2; ++dark) {
    const float highest = max_of(pieces.lines, [&](int i) {
      return is_wide ? fabsf(out[i]) : dark ? -out[i] : out[i];
    });
    once([&] { image.record().stages[launch.stage].highest_band[axis][dark] = highest; });
  }
}

// A block owns a square, and a thread some of its pixels, which it changes in place.
KERNEL flatten(Launch launch) {
  const Image image = launch.image();
  if (image.skips(launch.stage)) return;
  const Axis &rows = image.plan->axes[0], &columns = image.plan->axes[1];
  const int width = image.width();
  const Square square(launch, width);
  const auto most_gain_of = [&](int axis) {
    const int* is_widened = image.record().stages[launch.stage].is_widened[axis];
    return (is_widened[0] || is_widened[1]) && !image.plan->is_texture ? infinity() : 1;
  };
  const float most_gain[] = {most_gain_of(0), most_gain_of(1)};
  const auto gain_of = [=](int axis, float offset, float gain) {
    return fabsf(offset) < PY(_adaptive.bands.STRONG) ? fminf(gain, most_gain[axis])
                                                      : not_a_number();
  };
  const int column = min(square.left + lane(), width - 1);
  const float t = image.table(columns.t)[column], offset = image.own(columns.offsets)[column];
  const float gain = gain_of(1, offset, image.own(columns.gains)[column]);
  const float *levels = image.own(image.plan->level_rows), *offsets = image.own(rows.offsets),
              *gains = image.own(rows.gains);
  float* scores = image.scores(launch.stage);
  int area = 0;
  square.for_each_pixel(image.height(), width, [&](int y, int x) {
    const float rest = scores[y * width + x] - surface_at(levels, y, t) - (offsets[y] + offset);
    const float flat = scores[y * width + x] = rest * (gain_of(0, offsets[y], gains[y]) * gain);
    area += flat == flat;
  });
  area = warp_sum(area);
  if (!lane()) atomicAdd(&image.record().stages[launch.stage].area, area);
}
