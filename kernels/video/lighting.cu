// `measure_light` of _video/stages/lighting.py, by one block. Sums are in doubles, so their order
// hardly ever changes the float32 result.
#include "../common/block.cuh"
#include "cells.cuh"

constexpr double MAD_TO_SIGMA = PY(_numerics.robust.MAD_TO_SIGMA);
constexpr double SIGMAS = PY(_video.stages.lighting.SIGMAS);
constexpr double MIN_TEXTURE = PY(_video.stages.lighting.MIN_TEXTURE);
constexpr double INLIER_REACH = PY(_video.stages.lighting.INLIER_REACH);
constexpr double CLEAR_OFFSET = PY(_video.stages.lighting.CLEAR_OFFSET);
constexpr double MIN_GAIN = PY(_video.stages.lighting.MIN_GAIN);
constexpr double STRANGE_SHARE = PY(_video.stages.lighting.STRANGE_SHARE);
constexpr double STRANGE_SIGMAS = PY(_video.stages.lighting.STRANGE_SIGMAS);
constexpr double MAX_NOISE_GAIN = PY(_video.stages.lighting.MAX_NOISE_GAIN);
constexpr int PARTS = PY(_video.stages.lighting.PARTS);
constexpr int QUIET_PART = PY(_video.stages.lighting.QUIET_PART);
constexpr int POINTS_FOR_A_MOVED = PY(_video.stages.lighting.POINTS_FOR_A_MOVED);

struct Report {
  Light light;
  float scatter, significance, strange, movement, steady_parts, quietest, usual, correlation;
};

struct Sample {
  const int* points;
  float *last, *room;
  i64 length;

  // Rows of `room`. The first is NaN for the points that take no part.
  DEVICE float* seen() const { return room; }
  DEVICE float* known() const { return room + length; }
  DEVICE float* change() const { return room + 2 * length; }
  DEVICE float* work() const { return room + 3 * length; }
};

// What all threads need between the block-wide steps. It would not fit their registers.
struct State {
  Sample sample;
  int good;
  double gain, offset, scatter, significance;
};
DEVICE State& state() {
  __shared__ State shared;
  return shared;
}

DEVICE bool is_good(int i) { return state().sample.seen()[i] == state().sample.seen()[i]; }

template <class Term>
DEVICE void fill(Term term) {
  for_each(state().sample.length,
           [&](int i) { state().sample.work()[i] = is_good(i) ? float(term(i)) : not_a_number(); });
}

DEVICE float nth_of_work(int index) {
  return select(state().sample.work(), int(state().sample.length), index);
}

template <class Term>
DEVICE float median_of(Term term) {
  fill(term);
  return nth_of_work(state().good / 2);
}

template <class Term>
DEVICE double robust_sigma(Term term) {
  const float centre = median_of(term);
  return MAD_TO_SIGMA * median_of([=](int i) { return fabsf(state().sample.work()[i] - centre); });
}

DEVICE double seen(int i) { return state().sample.seen()[i]; }
DEVICE double known(int i) { return state().sample.known()[i]; }
DEVICE double unexplained(int i, double gain) { return seen(i) - __dmul_rn(gain, known(i)); }

// Leaves the sizes of the errors in `work`.
DEVICE void measure_scatter() {
  const float size =
      median_of([](int i) { return fabs(unexplained(i, state().gain) - state().offset); });
  once([=] { state().scatter = MAD_TO_SIGMA * size; });
}

// The sum over the points that the fit so far explains.
template <class Term>
DEVICE double sum_near(Term term) {
  return sum_of<double>(state().sample.length, [&](int i) {
    return state().sample.work()[i] <= float(INLIER_REACH * state().scatter) ? double(term(i))
                                                                             : 0.0;
  });
}

DEVICE void guess_gain(double last_gain) {
  const double level = median_of(known), ratio = level ? median_of(seen) / level : 1;
  double least = 0;
#pragma unroll 1
  for (int guess = 0; guess < 3; ++guess) {
    const double gain = guess == 0 ? 1 : guess == 1 ? last_gain : ratio;
    const double sigma = robust_sigma([=](int i) { return unexplained(i, gain); });
    if (guess && sigma >= least) continue;
    least = sigma;
    once([=] { state().gain = gain; });
  }
  const float offset = median_of([](int i) { return unexplained(i, state().gain); });
  once([=] { state().offset = offset; });
}

DEVICE void refine(const float* background) {
  measure_scatter();
  const auto beside = [=](int i) {
    const int* points = state().sample.points + i;
    const int length = state().sample.length;
    return (double(background[points[length]]) + background[points[2 * length]]) / 2;
  };
  const double count = sum_near([](int) { return 1; }), centre = sum_near(beside) / count;
  const auto instrument = [=](int i) { return beside(i) - centre; };
  const double moved = sum_near([=](int i) { return instrument(i) * (seen(i) - known(i)); });
  const double texture = sum_near([=](int i) { return instrument(i) * known(i); });
  const double squares = sum_near([=](int i) { return instrument(i) * instrument(i); });
  once([=] {
    const double scatter = state().scatter;
    const bool textured = texture > MIN_TEXTURE * scatter * scatter * count;
    state().gain = textured ? 1 + moved / texture : 1;
    state().significance = textured ? fabs(moved) / (sqrt(squares) * scatter + 1e-30) : 0;
  });
  const double level = sum_near(known) / count, mean = sum_near(seen) / count;
  once([=] { state().offset = mean - __dmul_rn(state().gain, level); });
}

DEVICE double correlation(const Frame& frame, const float* background, double reach) {
  const auto error = [&](int i, int row) {
    const int point = state().sample.points[row * state().sample.length + i];
    const double own = frame[point] - __dmul_rn(state().gain, background[point]) - state().offset;
    return is_good(i) && own == own ? fmin(fmax(own, -reach), reach) : 0;
  };
  const int length = state().sample.length;
  const double shared =
      sum_of<double>(length, [&](int i) { return error(i, 0) * (error(i, 1) + error(i, 2)); });
  const double squares = sum_of<double>(length, [&](int i) { return error(i, 0) * error(i, 0); });
  return shared / (2 * squares + 1e-300);
}

DEVICE int steady_parts(float limit) {
  const int each = state().sample.length / PARTS;
  return sum_of<int>(PARTS, [=](int part) {
    int moved = 0;
#pragma unroll 1
    for (int i = 0; i < each; ++i) moved += fabsf(state().sample.change()[part * each + i]) > limit;
    return POINTS_FOR_A_MOVED * moved <= each;
  });
}

DEVICE void take_sample(const Frame& frame, const BackgroundModel& model, const Sample& sample) {
  const int good = sum_of<int>(sample.length, [&](int i) {
    const int point = sample.points[i];
    const float value = frame[point], last = sample.last[i];
    const bool usable = is_usable(value, model.sigma[point]);
    sample.seen()[i] = usable ? value : not_a_number();
    sample.known()[i] = model.background[point];
    sample.change()[i] = usable && fabsf(last) < infinity() ? value - last : 0;
    sample.last[i] = value;
    return usable;
  });
  once([&] { state() = {sample, good}; });
}

// Thread 0 alone touches the report.
KERNEL measure_light(Frame frame, BackgroundModel model, Sample sample, double contrast,
                     double last_gain, int flat, Report* report) {
  const bool writes = threadIdx.x == 0;
  take_sample(frame, model, sample);
  if (writes) {
    *report = {{1, 0, -infinity(), infinity(), float(SIGMAS), float(contrast)}};
    report->steady_parts = PARTS;
  }
  if (!state().good) return;
  guess_gain(last_gain);
#pragma unroll 1
  for (int round = 0; round < 2; ++round) refine(model.background);
  measure_scatter();

  const float movement = robust_sigma([](int i) { return state().sample.change()[i]; });
  if (writes) report->movement = movement;
  const float usual = median_of([&](int i) { return model.sigma[sample.points[i]]; });
  const float quietest = nth_of_work(state().good / QUIET_PART);
  const float alike = correlation(frame, model.background, SIGMAS * usual);
  const int steady = steady_parts(fmax(contrast / 2, SIGMAS * usual));
  if (writes) {
    report->scatter = state().scatter;
    report->significance = fmin(state().significance, 1e9);
    report->steady_parts = steady;
    report->quietest = quietest;
    report->usual = usual;
    report->correlation = alike;
  }
  const bool misfit = state().scatter > fmax(STRANGE_SIGMAS * usual, contrast / 2);
  if (state().gain < MIN_GAIN || (misfit && state().scatter > STRANGE_SHARE * robust_sigma(seen))) {
    if (writes) report->strange = 1;
    return;
  }
  const float darkest = -max_of(sample.length, [](int i) { return -seen(i); });
  const float brightest = max_of(sample.length, seen);
  const double level =
      sum_of<double>(sample.length, [](int i) { return is_good(i) ? known(i) : 0; });
  if (!writes) return;
  const double scatter = state().scatter;
  double gain = state().gain, offset = state().offset;
  if (flat) {
    offset += (gain - 1) * level / state().good;
    offset *= fabs(offset) * sqrt(double(state().good)) > CLEAR_OFFSET * scatter;
    gain = 1;
  }
  const float sigmas = SIGMAS * fmin(fmax(1.0, scatter / usual), MAX_NOISE_GAIN);
  report->light = {float(gain), float(offset), darkest,
                   brightest,   sigmas,        float(fmax(contrast, SIGMAS * scatter))};
}
