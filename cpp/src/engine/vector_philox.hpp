// The random words of a group of agents. For *.isa.cpp files only.
#pragma once

#include <cstddef>
#include <cstdint>

#include "vector/philox.hpp"

namespace simgrad::engine::SIMGRAD_ISA {

using simgrad::SIMGRAD_ISA::lanes::Counters;
using simgrad::SIMGRAD_ISA::lanes::kPhiloxVectors;
using simgrad::SIMGRAD_ISA::lanes::Words;

inline constexpr std::size_t kCountersPerGroup = 8;
inline constexpr std::size_t kPhiloxGroups = Words::size == 8 ? 4 : 1;

/// The lower halves of the first's lanes, with the upper halves of the second's.
inline xsimd::batch<std::uint32_t> alternating(const Words& lower, const Words& upper) {
#ifdef __AVX512F__
  return _mm512_mask_blend_epi32(0xAAAA, lower, upper);
#elif defined(__AVX2__)
  return _mm256_blend_epi32(lower, upper, 0xAA);
#else
  return xsimd::bitwise_cast<std::uint32_t>(lower ^
                                            ((lower ^ upper) & Words(0xFFFFFFFFULL << 32U)));
#endif
}

/// The 32 words of each of `kPhiloxGroups` groups of agents, in the order that uniform.hpp gives.
[[gnu::always_inline]] inline void philox_words(std::uint64_t key, std::uint64_t step,
                                                std::uint64_t group, std::uint32_t* words) {
  // NOLINTBEGIN(modernize-avoid-c-arrays): std::array has inline functions
  static constexpr std::uint64_t kCount[kCountersPerGroup] = {0, 1, 2, 3, 4, 5, 6, 7};
  Counters state[kPhiloxVectors];
  // NOLINTEND(modernize-avoid-c-arrays)
  for (std::size_t i = 0; i < kPhiloxGroups * kCountersPerGroup;
       i += kPhiloxVectors * Words::size) {
#pragma GCC unroll 4
    for (std::size_t v = 0; v < kPhiloxVectors; ++v) {
      const Words counters =
          Words::load_unaligned(kCount) + Words(kCountersPerGroup * group + i + v * Words::size);
      state[v] = {Words(step), Words(step >> 32U), counters, counters >> 32};
    }
    simgrad::SIMGRAD_ISA::lanes::philox(key, state);
    const auto store = [](const Words& even, const Words& odd, std::uint32_t* to) {
      xsimd::bitwise_cast<std::uint32_t>((even & Words(0xFFFFFFFF)) | (odd << 32))
          .store_unaligned(to);
    };
#pragma GCC unroll 4
    for (std::size_t v = 0; v < kPhiloxVectors; ++v) {
      const std::size_t counter = i + v * Words::size;
      std::uint32_t* const to =
          words + 2 * (counter + counter / kCountersPerGroup * kCountersPerGroup);
      store(state[v].a, state[v].b, to);
      store(state[v].c, state[v].d, to + 2 * kCountersPerGroup);
    }
  }
}

/// The first `kWords` words of one counter under each of 32 keys, by word and key.
template <std::size_t kWords>
[[gnu::always_inline]] inline void philox_by_keys(const std::uint64_t* keys, std::uint64_t step,
                                                  std::uint64_t counter, std::uint32_t* words) {
  using Halves = xsimd::batch<std::uint32_t>;
  using simgrad::SIMGRAD_ISA::lanes::wide_product;
  // The two halves of a wide lane serve two keys, so that all but the products go twice as fast.
  struct Product {
    Product(const Halves& factors, std::uint32_t factor) {
      const auto wide = xsimd::bitwise_cast<std::uint64_t>(factors);
      const Words even = wide_product(wide, factor);
      const Words odd = wide_product(wide >> 32, factor);
      low = alternating(even, odd << 32);
      high = alternating(even >> 32, odd);
    }
    Halves low, high;
  };
  // NOLINTBEGIN(modernize-avoid-c-arrays): std::array has inline functions
  constexpr std::size_t kTurns = 2;
  for (std::size_t first = 0; first < 32; first += kTurns * Halves::size) {
    Halves state[kTurns][4];
    Halves key[kTurns][2];
    for (std::size_t v = 0; v < kTurns; ++v) {
      alignas(64) std::uint32_t parts[2][Halves::size];
      for (std::size_t k = 0; k < Halves::size; ++k) {
        parts[0][k] = static_cast<std::uint32_t>(keys[first + v * Halves::size + k]);
        parts[1][k] = static_cast<std::uint32_t>(keys[first + v * Halves::size + k] >> 32U);
      }
      for (std::size_t half = 0; half < 2; ++half) {
        key[v][half] = Halves::load_aligned(parts[half]);
        state[v][half] = Halves(static_cast<std::uint32_t>(step >> (32 * half)));
        state[v][2 + half] = Halves(static_cast<std::uint32_t>(counter >> (32 * half)));
      }
    }
#pragma GCC unroll 10
    for (std::uint32_t round = 0; round < 10; ++round) {
#pragma GCC unroll 2
      for (std::size_t v = 0; v < kTurns; ++v) {
        auto& [a, b, c, d] = state[v];
        const Product left(a, 0xD2511F53);
        const Product right(c, 0xCD9E8D57);
        a = right.high ^ (b ^ (key[v][0] + Halves(round * 0x9E3779B9)));
        c = left.high ^ (d ^ (key[v][1] + Halves(round * 0xBB67AE85)));
        b = right.low;
        d = left.low;
      }
    }
    for (std::size_t v = 0; v < kTurns; ++v) {
      for (std::size_t word = 0; word < kWords; ++word) {
        state[v][word].store_aligned(words + word * 32 + first + v * Halves::size);
      }
    }
  }
  // NOLINTEND(modernize-avoid-c-arrays)
}

}  // namespace simgrad::engine::SIMGRAD_ISA
