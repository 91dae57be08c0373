// Order statistics of each image by radix selection: one launch for each digit of the key, from the
// top, which serves all the cuts at once. A pixel's offset from the least key orders it.
#include "../common/rows.cuh"

constexpr int BINS =
    1 << PY(_labelling.cuda.BIN_BITS);  // shared among the cuts after the first digit
constexpr int MAX_CUTS = PY(_labelling.cuda.MAX_CUTS);

struct Cuts {
  double shares[MAX_CUTS];
};

struct Pass {
  int shift, bits;  // where this launch's digit lies in the key
  int cuts, dark, white_only, blocks_per_image;

  DEVICE bool is_first() const { return shift + bits == 8 * PIXEL_BYTES; }
};

struct Search {
  u64 offset;  // the digits found so far
  i64 less, usable;
};

// One image's working memory, which starts at zero.
struct Progress {
  Search searches[MAX_CUTS];
  int counts[BINS];
  int blocks_done, padding;
};

struct Results {
  Bits* values;                    // [image][cut]
  i64 *beyond, *reached, *usable;  // likewise
};

// Returns the rule for the values that are ranked: all but NaN, or only the white ones of those.
DEVICE Rule ranked_values(const Batch& batch, Rule all, const Pass& pass, int image) {
  const Rule black = batch.rules ? batch.rules[image] : batch.rule;
  if (!pass.white_only || !black.any) return all;
  const u64 black_keys = u64(black.span) + 1;
  const i64 low = pass.dark ? all.low + black_keys : all.low;
  return {low, i64(all.span - black_keys), all.fold, black.span != all.span};
}

// Cuts that agree so far share the bins of the first of them.
DEVICE int first_with(const Bits* prefixes, int cuts, Bits prefix) {
  int cut = 0;
#pragma unroll 1
  while (cut < cuts && prefixes[cut] != prefix) ++cut;
  return cut;
}

// Counts every pixel's first digit. A byte is counted as it is, and the rule is applied to its bin.
DEVICE void count_first(const Batch& batch, const Rows& rows, const Rule& rule, int shift,
                        int* tally) {
  rows.for_each_pixel(batch, [&](Bits bits, bool excluded, int) {
    const Bits offset = PIXEL_BYTES == 1 ? bits : rule.offset_with_one_zero(bits);
    const bool ranked = PIXEL_BYTES == 1 || offset <= Bits(rule.span);
    if (ranked && !excluded) atomicAdd(tally + int(PIXEL_BYTES == 1 ? bits : offset >> shift), 1);
  });
}

// Counts the digits of the pixels whose earlier digits are some cut's. `first_cuts` has, for the
// last byte of a prefix, the first cut that might have it.
DEVICE void count_later(const Batch& batch, const Rows& rows, const Rule& rule, const Pass& pass,
                        const Bits* prefixes, const u8* first_cuts, int* tally) {
  const int above = pass.shift + pass.bits, digit_mask = (1 << pass.bits) - 1;
  const auto count = [&](Bits bits) {
    const Bits offset = rule.offset_with_one_zero(bits), prefix = offset >> above;
    int cut = first_cuts[prefix % 256];
#pragma unroll 1
    for (; cut < pass.cuts; ++cut) {
      if (prefixes[cut] != prefix || offset > Bits(rule.span)) continue;
      atomicAdd(tally + (cut << pass.bits) + (int(offset >> pass.shift) & digit_mask), 1);
      return;
    }
  };
  // One cut's pixels have a range of raw bits, unless they are floats on both sides of zero.
  const Bits least = prefixes[0] << above;
  const Bits span = min(u64(Bits(1) << above) - 1, u64(Bits(Bits(rule.span) - least)));
  const Bits first = rule.bits_at(least), last = rule.bits_at(least + span);
  const bool descends = rule.fold && first >> (8 * PIXEL_BYTES - 1);
  const Bits flip = descends ? ~Bits(0) : 0, start = first ^ flip;
  const bool has_zero = rule.fold && (!first || !Bits(last << 1));
  if (pass.cuts == 1 && Bits((last ^ flip) - start) == span && !has_zero) {
    rows.for_each_pixel(batch, [&](Bits bits, bool excluded, int) {
      const Bits within = (bits ^ flip) - start;
      if (within <= span && !excluded) atomicAdd(tally + int(within >> pass.shift), 1);
    });
  } else {
    rows.for_each_pixel(batch, [&](Bits bits, bool excluded, int) {
      if (!excluded) count(bits);
    });
  }
}

// A warp finds one cut's digit in its bins, and a lane looks through a stretch of them.
DEVICE void choose(const int* bins, double share, const Rule& rule, const Pass& pass,
                   volatile Search& search, Results results, i64 at) {
  const int length = ceil_div(1 << pass.bits, 32), first = lane() * length;
  const int last = min(first + length, 1 << pass.bits);
  int own = 0;
  for (int digit = first; digit < last; ++digit) own += bins[digit];
  const int total = warp_sum(own);
  const i64 usable = pass.is_first() ? total : search.usable;
  // A fused multiply-add could round differently from the host.
  const i64 wanted = max(1ll, i64(__dadd_rn(__dmul_rn(share, double(usable)), 0.5)));
  const i64 index = pass.dark ? wanted - 1 : usable - wanted;
  const u64 found_before = search.offset;
  i64 less = search.less;
  less += warp_sum_before(own);  // Its shuffles also keep every lane's reads before the writes.
  if (usable ? index < less || index >= less + own : lane() > 0) return;
  int digit = first;
  for (; usable && less + bins[digit] <= index; ++digit) less += bins[digit];
  const u64 offset = found_before | u64(digit) << pass.shift;
  search.offset = offset;
  search.less = less;
  search.usable = usable;
  if (pass.shift) return;
  const i64 equal = bins[digit], beyond = pass.dark ? less : usable - less - equal;
  results.values[at] = rule.bits_at(offset);
  results.beyond[at] = beyond;
  results.reached[at] = beyond + equal;
  results.usable[at] = usable;
}

// A block owns some rows of one image. Counts meet only in atomics. The image's last block to
// finish sees them all, chooses the digits, and leaves the counts at zero for the next launch.
KERNEL count_digits(Batch batch, int height, int width, Rule all, const __grid_constant__ Cuts cuts,
                    Pass pass, Progress* progress, Results results) {
  __shared__ int tally[BINS];
  __shared__ Bits prefixes[MAX_CUTS];
  __shared__ u8 first_cuts[256];
  const Rows rows(height, width, pass.blocks_per_image);
  progress += rows.image;
  volatile Search* searches = progress->searches;
  const int bins = (pass.is_first() ? 1 : pass.cuts) << pass.bits;
  for (int bin = threadIdx.x; bin < bins; bin += THREADS) tally[bin] = 0;
  if (threadIdx.x < pass.cuts) {
    prefixes[threadIdx.x] = searches[threadIdx.x].offset >> pass.shift >> pass.bits;
  }
  first_cuts[threadIdx.x] = first_cuts[threadIdx.x + THREADS] = MAX_CUTS;
  __syncthreads();
  const Rule rule = ranked_values(batch, all, pass, rows.image);
  if (pass.is_first()) {
    if (rule.any) count_first(batch, rows, rule, pass.shift, tally);
  } else if constexpr (PIXEL_BYTES > 1) {
    for (int cut = pass.cuts; threadIdx.x == 0 && cut--;) first_cuts[prefixes[cut] % 256] = cut;
    __syncthreads();
    if (rule.any) count_later(batch, rows, rule, pass, prefixes, first_cuts, tally);
  }
  __syncthreads();
  for (int bin = threadIdx.x; bin < bins; bin += THREADS) {
    if (!tally[bin] || (PIXEL_BYTES == 1 && !rule.holds(bin))) continue;
    atomicAdd(progress->counts + (PIXEL_BYTES == 1 ? int(rule.offset(bin)) : bin), tally[bin]);
  }
  if (!is_last_block(&progress->blocks_done, pass.blocks_per_image)) return;

  for (int bin = threadIdx.x; bin < bins; bin += THREADS) {
    tally[bin] = atomicExch(progress->counts + bin, 0);
  }
  __syncthreads();
  for (int cut = warp(); cut < pass.cuts; cut += WARPS) {
    const int* own_bins = tally + (first_with(prefixes, pass.cuts, prefixes[cut]) << pass.bits);
    const i64 at = i64(rows.image) * pass.cuts + cut;
    choose(own_bins, cuts.shares[cut], rule, pass, searches[cut], results, at);
  }
}
