// Sums, medians and least squares over a small array that one block owns.
//
// Every thread of the block must make these calls, and all get the result. Each call starts with a
// barrier, so it sees what any thread wrote before, and ends after its last read of the array.
#pragma once
#include "basics.cuh"

// The thread's index, read anew each time. Otherwise the compiler would work out every loop's first
// addresses in advance, and run out of registers to keep them in.
DEVICE int first_item() {
  int index;
  asm volatile("mov.u32 %0, %%tid.x;" : "=r"(index));
  return index;
}

// Calls work(i) for each i below `count`, each in one thread. Its writes are seen afterwards.
template <class Work>
DEVICE void for_each(int count, Work work) {
  __syncthreads();
#pragma unroll 1
  for (int i = first_item(); i < count; i += THREADS) work(i);
  __syncthreads();
}

// Calls work() in one thread.
template <class Work>
DEVICE void once(Work work) {
  __syncthreads();
  if (threadIdx.x == 0) work();
  __syncthreads();
}

struct Sum {
  template <class T>
  DEVICE static T of(T one, T other) {
    return one + other;
  }
};

struct Greatest {  // A NaN loses.
  template <class T>
  DEVICE static T of(T one, T other) {
    return max(one, other);
  }
};

template <class Combine, class T>
DEVICE T over_block(T total) {
  __shared__ T of_warp[WARPS];
  for (int step = 16; step; step /= 2) {
    total = Combine::of(total, __shfl_xor_sync(FULL_WARP, total, step));
  }
  if (lane() == 0) of_warp[warp()] = total;
  __syncthreads();
  return Combine::of(Combine::of(of_warp[0], of_warp[1]), Combine::of(of_warp[2], of_warp[3]));
}

template <class Combine, class T, class Term>
DEVICE T reduce(int count, T total, Term term) {
  __syncthreads();
#pragma unroll 1
  for (int i = first_item(); i < count; i += THREADS) total = Combine::of(total, T(term(i)));
  return over_block<Combine>(total);
}

// The sum of term(i) for each i below `count`.
template <class T = float, class Term>
DEVICE T sum_of(int count, Term term) {
  return reduce<Sum, T>(count, 0, term);
}

// The greatest term(i) that is not NaN, or minus infinity.
template <class T = float, class Term>
DEVICE T max_of(int count, Term term) {
  return reduce<Greatest, T>(count, -infinity(), term);
}

template <class T>
DEVICE int count_numbers(const T* values, int count) {
  return sum_of<int>(count, [=](int i) { return values[i] == values[i]; });
}

// Keys are ordered as their values are.
DEVICE u32 key_of(float value) {
  const u32 bits = __float_as_uint(value);
  return bits >> 31 ? ~bits : bits | 1u << 31;
}
DEVICE u64 key_of(double value) {
  const u64 bits = __double_as_longlong(value);
  return bits >> 63 ? ~bits : bits | 1ull << 63;
}
DEVICE float value_of(u32 key) { return __uint_as_float(key >> 31 ? key ^ 1u << 31 : ~key); }
DEVICE double value_of(u64 key) {
  return __longlong_as_double(key >> 63 ? key ^ 1ull << 63 : ~key);
}

// Counts digits for `select_key`, whose every use in a kernel shares this memory.
struct Digits {
  int tally[256], chosen, passed;
};
DEVICE Digits& digits() {
  __shared__ Digits shared;
  return shared;
}

// The key with this index in ascending order, by radix selection. read(i, key) sets the i-th key,
// and tells how many times it counts.
template <class Key, class Read>
DEVICE Key select_key(int count, int index, Read read) {
  constexpr int DIGITS = 256, A_LANE = DIGITS / 32;
  int* tally = digits().tally;
  Key prefix = 0;
#pragma unroll 1
  for (int shift = 8 * sizeof(Key) - 8; shift >= 0; shift -= 8) {
    tally[threadIdx.x] = tally[threadIdx.x + THREADS] = 0;
    for_each(count, [&](int i) {
      Key key;
      const int votes = read(i, key);
      key >>= shift;
      if (votes && key >> 8 == prefix) atomicAdd(tally + key % DIGITS, votes);
    });
    if (warp() == 0) {
      int digit = lane() * A_LANE, own = 0;
      for (int i = 0; i < A_LANE; ++i) own += tally[digit + i];
      int less = warp_sum_before(own);
      if (less <= index && index < less + own) {
        for (; less + tally[digit] <= index; ++digit) less += tally[digit];
        digits().chosen = digit;
        digits().passed = less;
      }
    }
    __syncthreads();
    prefix = prefix << 8 | digits().chosen;
    index -= digits().passed;
  }
  return prefix;
}

// The value with this index in ascending order among those that are not NaN.
template <class T>
ROUTINE T select(const T* values, int count, int index) {
  using Key = decltype(key_of(T()));
  return value_of(select_key<Key>(count, index, [=](int i, Key& key) {
    key = key_of(values[i]);
    return values[i] == values[i];
  }));
}

// The median of the values that are not NaN, or `otherwise` if there is none.
template <class T>
DEVICE T median(const T* values, int count, T otherwise) {
  const int numbers = count_numbers(values, count);
  if (!numbers) return otherwise;
  const T low = select(values, count, (numbers - 1) / 2);
  if (numbers % 2 || sum_of<int>(count, [=](int i) { return values[i] <= low; }) > numbers / 2) {
    return low;
  }
  return low / 2 -
         max_of<T>(count, [=](int i) { return values[i] > low ? -values[i] : not_a_number(); }) / 2;
}

// Fits the first `used` rows of `terms` to the values by weighted least squares, and writes the
// fit at each of the `count` places to `surface`.
template <int MAX_TERMS, class T>
ROUTINE void least_squares(const T* terms, int used, const T* weights, const T* values, int count,
                           double ridge, T* surface) {
  // The lower triangle of the normal matrix, with the right side as one more row.
  __shared__ double triangle[(MAX_TERMS + 1) * (MAX_TERMS + 2) / 2];
  const auto at = [&](int row, int column) -> double& {
    return triangle[row * (row + 1) / 2 + column];
  };
  __syncthreads();
  // Few entries take a warp each, and many a thread each.
  const int team = used > 8 ? 1 : 32, member = threadIdx.x % team;
  for (int row = 0, column = threadIdx.x / team;; column += THREADS / team) {
    while (column > row) column -= ++row;
    if (row > used || column == used) break;
    const T *one = row < used ? terms + row * count : values, *other = terms + column * count;
    double sum = 0;
#pragma unroll 4
    for (int i = member; i < count; i += team) sum += double(weights[i] * other[i]) * one[i];
    if (team > 1) sum = warp_sum(sum);
    if (member == 0) at(row, column) = sum + (row == column ? ridge : 0);
  }
  for (int pivot = 0; pivot < used; ++pivot) {  // A thread eliminates in its own row.
    __syncthreads();
    const int row = pivot + 1 + threadIdx.x;
    const double factor = row <= used ? at(row, pivot) / at(pivot, pivot) : 0;
#pragma unroll 1
    for (int column = pivot + 1; row <= used && column <= min(row, used - 1); ++column) {
      at(row, column) -= factor * at(column, pivot);
    }
  }
  __syncthreads();
  for (int term = used - 1; threadIdx.x == 0 && term >= 0; --term) {
    double rest = at(used, term);
#pragma unroll 1
    for (int later = term + 1; later < used; ++later) rest -= at(later, term) * at(used, later);
    at(used, term) = rest / at(term, term);
  }
  for_each(count, [&](int i) {
    double fit = 0;
#pragma unroll 1
    for (int term = 0; term < used; ++term) fit += at(used, term) * terms[term * count + i];
    surface[i] = fit;
  });
}
