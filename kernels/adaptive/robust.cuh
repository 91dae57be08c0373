// Quantiles, summaries of samples, and surfaces. But for `summarise`, every thread of a block must
// make these calls, as in block.cuh.
#pragma once
#include "work.cuh"

constexpr double TINY = PY(_adaptive.robust.TINY);
constexpr double MAD_TO_SIGMA = PY(_numerics.robust.MAD_TO_SIGMA);

template <class T>
ROUTINE T quantile(const T* values, int count, double share, const int* votes = nullptr,
                   bool of_sizes = false) {
  using Key = decltype(key_of(T()));
  const auto read = [=](int i, Key& key) {
    key = key_of(of_sizes ? fabs(values[i]) : values[i]);
    return values[i] != values[i] ? 0 : votes ? votes[i] : 1;
  };
  const int total = sum_of<int>(count, [=](int i) {
    Key key;
    return read(i, key);
  });
  return total ? value_of(select_key<Key>(count, int(share * total), read)) : 0;
}

template <class T>
DEVICE double scatter(const T* values, int count, const int* votes = nullptr) {
  return MAD_TO_SIGMA * quantile(values, count, 0.5, votes, true) + TINY;
}

// A warp summarises the SURVEYED values of read(i), into this entry of the record.
template <class Read>
DEVICE void summarise(Record& record, int group, Read read) {
  __shared__ float of_warps[WARPS][2][SURVEYED];
  float *given = of_warps[warp()][0], *ordered = of_warps[warp()][1];
  __syncwarp();
  int count = 0;
#pragma unroll 1
  for (int i = lane(); i < SURVEYED; i += 32) {
    const float value = read(i);
    given[i] = value == value ? value : infinity();
    count += value == value;
  }
  count = warp_sum(count);
  __syncwarp();
#pragma unroll 1
  for (int i = lane(); i < SURVEYED; i += 32) {
    int rank = 0;
#pragma unroll 4
    for (int j = 0; j < SURVEYED; ++j) rank += j < i ? given[j] <= given[i] : given[j] < given[i];
    ordered[rank] = given[i];
  }
  __syncwarp();
  const int half = count / 2;
  const float span = lane() < count - half ? ordered[lane() + half] - ordered[lane()] : infinity();
  const float width = -warp_max(-span);
  const float centre = ordered[__ffs(__ballot_sync(FULL_WARP, span == width)) - 1] + width / 2;
  float total = 0, squares = 0, inliers = 0;
#pragma unroll 1
  for (int i = lane(); i < count; i += 32) {
    const float offset = ordered[i] - centre;
    if (fabsf(offset) > float(PY(_adaptive.robust.INLIER_REACH)) * width) continue;
    total += offset, squares += offset * offset, ++inliers;
  }
  total = warp_sum(total), squares = warp_sum(squares), inliers = warp_sum(inliers);
  if (lane()) return;
  const float mean = total / fmaxf(inliers, 1);
  across_blocks(record.middles[group]) = count ? centre + mean : not_a_number();
  across_blocks(record.sigmas[group]) =
      sqrtf(fmaxf(squares - total * mean, 0) / fmaxf(inliers - 1, 1));
  across_blocks(record.counts[group]) = count;
}

// Solves for `fit.coefficients`, as `least_squares` does. Row k of `fit.gram` has the normal matrix
// from its diagonal on, and then the right side in column `count`. A thread eliminates in its own
// row.
DEVICE void solve(Fit& fit, int count, double squares, double weight, double errors) {
#pragma unroll 1
  for (int term = 0; term < count; ++term) {
    double* pivot = fit.gram[term];
    once([=] { pivot[term] = fmax(pivot[term], PY(_adaptive.robust.RIDGE)); });
    squares -= pivot[count] * pivot[count] / pivot[term];
    const int later = term + 1 + threadIdx.x;
    const double ratio = later < count ? pivot[later] / pivot[term] : 0;
#pragma unroll 1
    for (int other = later; later < count && other <= count; ++other) {
      fit.gram[later][other] -= ratio * pivot[other];
    }
  }
  const double least = errors * errors * squares / fmax(weight - count, 1.0);
  once([&] {
#pragma unroll 1
    for (int term = count - 1; term >= 0; --term) {
      const double* row = fit.gram[term];
      double rest = !term || row[count] * row[count] / row[term] > least ? row[count] : 0;
#pragma unroll 1
      for (int later = term + 1; later < count; ++later)
        rest -= row[later] * fit.coefficients[later];
      fit.coefficients[term] = rest / row[term];
    }
  });
}

// A warp sums each entry of the normal equations, so that its loads are coalesced.
ROUTINE void least_squares(Fit& fit, const double* design, int used, const double* values,
                           const double* weights, int count, float errors) {
  __syncthreads();
#pragma unroll 1
  for (int term = warp(); term < used; term += WARPS) {
#pragma unroll 1
    for (int later = term; later <= used; ++later) {
      const double *one = design + term * count,
                   *other = later < used ? design + later * count : values;
      double sum = 0;
#pragma unroll 1
      for (int i = lane(); i < count; i += 32) sum += weights[i] * one[i] * other[i];
      sum = warp_sum(sum);
      if (!lane()) fit.gram[term][later] = sum + (term == later ? PY(_adaptive.robust.RIDGE) : 0);
    }
  }
  const double squares =
      sum_of<double>(count, [=](int i) { return weights[i] * values[i] * values[i]; });
  solve(fit, used, squares, sum_of<double>(count, [=](int i) { return weights[i]; }), errors);
}

// The sum of terms from `first` to `last` of a design with `count` columns, in column i.
DEVICE double terms_at(const double* coefficients, const double* design, int first, int last,
                       int count, int i) {
  double sum = 0;
#pragma unroll 1
  for (int term = first; term < last; ++term) sum += coefficients[term] * design[term * count + i];
  return sum;
}

DEVICE double step_sigma(Image image, const double* steps) {
  const int *known = image.record().fit.known_steps,
            down = image.blocks() - image.plan->axes[1].blocks;
  return fmax(scatter(steps, down, known),
              scatter(steps + down, image.plan->pairs - down, known + down));
}

ROUTINE void guess_surface(Image image, int count) {
  constexpr double JUMP = PY(_adaptive.robust.JUMP), PRICE = PY(_adaptive.robust.PRICE);
  Fit& fit = image.record().fit;
  const int pairs = image.plan->pairs;
  const auto of_pair = [&](const double* values, int side, int i) {
    return values[image.table(image.plan->pair_blocks)[side * pairs + i]];
  };
  for_each(pairs, [&](int i) {
    fit.steps[i] = fit.misses[i] = fit.best_misses[i] =
        of_pair(fit.values, 0, i) - of_pair(fit.values, 1, i);
    fit.known_steps[i] = of_pair(fit.weights, 0, i) * of_pair(fit.weights, 1, i) > 0;
  });
  const double first_sigma = step_sigma(image, fit.steps);
  once([&] { fit.guess[0] = 0, fit.guessed = 1, fit.step_sigma = first_sigma; });
#pragma unroll 1
  for (int wanted = PY(_adaptive.robust.GUESSES[0]); wanted <= count;) {
    const int used = min(wanted, fit.most_terms);
    for_each(pairs, [&](int i) {
      const double miss = fit.misses[i] / (PY(_adaptive.robust.STEP_REACH) * fit.step_sigma);
      fit.trust[i] = of_pair(fit.weights, 0, i) * of_pair(fit.weights, 1, i) /
                     ((1 + miss * miss) * (1 + miss * miss));
    });
    least_squares(fit, image.table(image.plan->step_design), used, fit.steps, fit.trust, pairs, 0);
    for_each(pairs, [&](int i) {
      fit.misses[i] =
          fit.steps[i] -
          terms_at(fit.coefficients, image.table(image.plan->step_design), 0, used, pairs, i);
    });
    const double sigma = step_sigma(image, fit.misses);
    once([&] { fit.step_sigma = fmin(fit.step_sigma, sigma); });
    const double gain = sum_of<double>(pairs, [&](int i) {
      const double before = fmin(fabs(fit.best_misses[i]) / fit.step_sigma, JUMP);
      const double after = fmin(fabs(fit.misses[i]) / fit.step_sigma, JUMP);
      return fit.known_steps[i] * (before * before - after * after);
    });
    const int added = used - fit.guessed;
    if (gain > (fit.guessed <= QUADRANTS ? PY(_adaptive.robust.FIRST_PRICE) : PRICE) * added) {
      for_each(pairs, [&](int i) { fit.best_misses[i] = fit.misses[i]; });
      for_each(used, [&](int term) { fit.guess[term] = fit.coefficients[term]; });
      once([&] { fit.guessed = used; });
    } else if (wanted == QUARTIC && gain < PRICE * added) {
      break;
    }
    constexpr int SEXTIC = PY(_adaptive.grid.SEXTIC);
    wanted = wanted < QUADRANTS ? QUADRANTS
             : wanted < QUARTIC ? QUARTIC
             : wanted < SEXTIC  ? SEXTIC
             : wanted < OCTIC   ? OCTIC
                                : OCTIC + 1;
  }
  if (!sum_of<int>(pairs, [&](int i) { return fit.known_steps[i]; }))
    once([&] { fit.step_sigma = infinity(); });
}

// Calls visit(other) for each neighbour of a block.
template <class Visit>
DEVICE void for_each_neighbour(Image image, int block, Visit visit) {
  const int across = image.plan->axes[1].blocks;
  if (block >= across) visit(block - across);
  if (block + across < image.blocks()) visit(block + across);
  if (block % across) visit(block - 1);
  if ((block + 1) % across) visit(block + 1);
}

// Sets `fit.quiet` from `fit.block_misses` and `fit.slack`.
ROUTINE void find_quiet(Image image, float limit) {
  Fit& fit = image.record().fit;
  const double scattered = scatter(fit.block_misses, image.blocks(), fit.votes);
  const double reach = limit * fmin(scattered, PY(_adaptive.robust.MAX_SCATTER) * fit.step_sigma);
  for_each(image.blocks(), [&](int i) {
    fit.near[i] = fit.votes[i] && fabs(fit.block_misses[i]) <= reach + fit.slack[i];
  });
  const float surplus = sum_of(image.blocks(), [&](int i) {
    bool apart = fit.near[i];
    for_each_neighbour(image, i, [&](int other) { apart &= fit.near[other] || !fit.votes[other]; });
    fit.quiet[i] = apart;
    return apart - float(PY(_adaptive.robust.MIN_APART)) * fit.near[i];
  });
  for_each(surplus > 0 ? 0 : image.blocks(), [&](int i) { fit.quiet[i] = fit.near[i]; });
}

// Fits `fit.surface` and `fit.quiet` to `fit.values` and `fit.weights`.
ROUTINE void fit_surface(Image image, bool is_shaded, int count) {
  Fit& fit = image.record().fit;
  const Plan& plan = *image.plan;
  for_each(image.blocks(),
           [&](int i) { fit.votes[i] = fit.weights[i] > 0 ? image.table(plan.votes)[i] : 0; });
  const int known = sum_of<int>(image.blocks(), [&](int i) { return fit.votes[i] > 0; });
  once([&] {
    fit.most_terms = min(max(known / PY(_adaptive.robust.BLOCKS_A_TERM), 1), int(plan.terms));
  });
  const double middle = quantile(fit.values, image.blocks(), 0.5, fit.votes);
  for_each(image.blocks(),
           [&](int i) { fit.values[i] = fit.votes[i] ? fit.values[i] - middle : 0; });
  for_each(FUNCTIONS * FUNCTIONS, [&](int i) { fit.surface[i] = i ? 0 : middle; });
  guess_surface(image, count);
  for_each(image.blocks(), [&](int i) {
    const double* design = image.table(plan.design);
    fit.block_misses[i] =
        fit.values[i] - terms_at(fit.guess, design, 0, fit.guessed, image.blocks(), i);
    fit.anchored[i] = terms_at(fit.guess, design, QUADRANTS, fit.guessed, image.blocks(), i);
  });
  const double offset = quantile(fit.block_misses, image.blocks(), 0.5, fit.votes);
  for_each(image.blocks(), [&](int i) {
    double slack = 0;
    for_each_neighbour(image, i, [&](int other) {
      slack = fmax(slack, fabs(fit.anchored[i] - fit.anchored[other]));
    });
    fit.slack[i] = slack;
    fit.block_misses[i] -= offset;
  });
  find_quiet(image, is_shaded ? PY(_adaptive.robust.APART_IN_TEXTURE) : PY(_adaptive.robust.APART));
  for_each(image.blocks(), [&](int i) {
    fit.anchored[i] = fit.values[i] - (fit.quiet[i] ? 0 : fit.block_misses[i]);
  });
  const int used = min(count, fit.most_terms);
  const float errors =
      fit.guessed <= QUADRANTS ? PY(_adaptive.robust.KEPT) : PY(_adaptive.robust.KEPT_IF_CURVED);
  least_squares(fit, image.table(plan.design), used, fit.anchored, fit.weights, image.blocks(),
                errors);
  for_each(image.blocks(), [&](int i) {
    fit.block_misses[i] = fit.values[i] - terms_at(fit.coefficients, image.table(plan.design), 0,
                                                   used, image.blocks(), i);
    fit.slack[i] = 0;
  });
  for_each(used,
           [&](int term) { fit.surface[image.table(plan.index)[term]] += fit.coefficients[term]; });
  find_quiet(image, PY(_adaptive.robust.APART));
}

// Writes for each row the coefficients of `fit.surface` along it.
DEVICE void write_rows(Image image, Offset<float> rows) {
  const double* surface = image.record().fit.surface;
  for_each(image.height() * FUNCTIONS, [&](int at) {
    const float* basis = image.table(image.plan->axes[0].basis) + at / FUNCTIONS * FUNCTIONS;
    float sum = 0;
#pragma unroll 2
    for (int i = 0; i < FUNCTIONS; ++i)
      sum += basis[i] * float(surface[i * FUNCTIONS + at % FUNCTIONS]);
    image.own(rows)[at] = sum;
  });
}

DEVICE float surface_at(const float* rows, int y, float t) {
  const float2* row = (const float2*)rows + y * (FUNCTIONS / 2);
  float sum = 0;
#pragma unroll
  for (int i = FUNCTIONS / 2 - 1; i > 0; --i) sum = (sum * t + row[i].y) * t + row[i].x;
  return sum * t + row[0].x + (t > 0 ? row[0].y : -row[0].y);
}
