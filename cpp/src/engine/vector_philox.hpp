// The random words of many agents, or of many runs. For *.isa.cpp files only.
#pragma once

#include <cstddef>
#include <cstdint>

#include "vector/philox.hpp"

namespace simgrad::engine::SIMGRAD_ISA {

using simgrad::SIMGRAD_ISA::lanes::wide_product;
using simgrad::SIMGRAD_ISA::lanes::Words;
using Halves = xsimd::batch<std::uint32_t>;

// A product of two vectors of words takes the even lanes and the odd ones apart. The cheapest way
// to join them again swaps the middle two of every four lanes. Philox crosses its two halves in
// each round, so the swaps cancel if `c`, `d` and their key are kept in swapped order throughout.

/// From every four lanes, it takes two of `a` and then the same two of `b`.
template <int kFirst, int kSecond>
[[gnu::always_inline]] inline Halves picked(const Halves& a, const Halves& b) {
  [[maybe_unused]] constexpr int kLanesOf = (kFirst + 4 * kSecond) * 17;
  const auto x = xsimd::bitwise_cast<float>(a);
  const auto y = xsimd::bitwise_cast<float>(b);
#ifdef __AVX512F__
  return _mm512_castps_si512(_mm512_shuffle_ps(x, y, kLanesOf));
#elif defined(__AVX2__)
  return _mm256_castps_si256(_mm256_shuffle_ps(x, y, kLanesOf));
#else
  using Order = xsimd::batch_constant<std::uint32_t, xsimd::default_arch, kFirst, kSecond,
                                      4 + kFirst, 4 + kSecond>;
  return xsimd::bitwise_cast<std::uint32_t>(xsimd::shuffle(x, y, Order()));
#endif
}

[[gnu::always_inline]] inline Halves in_order(const Halves& swapped) {
  return picked<0, 1>(picked<0, 2>(swapped, swapped), picked<1, 3>(swapped, swapped));
}

struct Product {
  [[gnu::always_inline]] Product(const Halves& words, std::uint32_t factor) {
    const auto wide = xsimd::bitwise_cast<std::uint64_t>(words);
    const auto even = xsimd::bitwise_cast<std::uint32_t>(wide_product(wide, factor));
    const auto odd = xsimd::bitwise_cast<std::uint32_t>(wide_product(wide >> 32, factor));
    low = picked<0, 2>(even, odd);
    high = picked<1, 3>(even, odd);
  }

  Halves low, high;
};

struct Cipher {
  Halves a, b, c, d, key_ab, key_cd;
};

/// A round waits for its products, so this many vectors take turns.
inline constexpr std::size_t kTurns = Halves::size > 8 ? 2 : 4;

[[gnu::always_inline]] inline void encrypt(Cipher* all) {
#pragma GCC unroll 10
  for (std::uint32_t round = 0; round < 10; ++round) {
#pragma GCC unroll 4
    for (std::size_t v = 0; v < kTurns; ++v) {
      auto& [a, b, c, d, key_ab, key_cd] = all[v];
      const Product left(a, 0xD2511F53);
      const Product right(c, 0xCD9E8D57);
      a = right.high ^ (b ^ (key_ab + Halves(round * 0x9E3779B9)));
      c = left.high ^ (d ^ (key_cd + Halves(round * 0xBB67AE85)));
      b = right.low;
      d = left.low;
    }
  }
}

/// Loads words into the lower halves of wide lanes.
inline Words widened(const std::uint32_t* words) {
#ifdef __AVX512F__
  return _mm512_cvtepu32_epi64(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(words)));
#elif defined(__AVX2__)
  return _mm256_cvtepu32_epi64(_mm_loadu_si128(reinterpret_cast<const __m128i*>(words)));
#else
  return Words::load_unaligned(words);
#endif
}

inline Halves lower_half(std::uint64_t x) { return static_cast<std::uint32_t>(x); }
inline Halves upper_half(std::uint64_t x) { return static_cast<std::uint32_t>(x >> 32U); }

// NOLINTBEGIN(modernize-avoid-c-arrays): std::array has inline functions

/// The first `kWords` words of one counter under each of 32 keys, by word and key. The keys' lower
/// halves come first, and then their upper halves in swapped order.
template <std::size_t kWords>
[[gnu::always_inline]] inline void philox_by_keys(const std::uint32_t* keys, std::uint64_t step,
                                                  std::uint64_t counter, std::uint32_t* words) {
  for (std::size_t first = 0; first < 32; first += kTurns * Halves::size) {
    Cipher all[kTurns];
    for (std::size_t v = 0; v < kTurns; ++v) {
      const std::uint32_t* const own = keys + first + v * Halves::size;
      all[v] = {lower_half(step),
                upper_half(step),
                lower_half(counter),
                upper_half(counter),
                Halves::load_unaligned(own),
                Halves::load_unaligned(own + 32)};
    }
    encrypt(all);
    for (std::size_t v = 0; v < kTurns; ++v) {
      const Halves found[] = {all[v].a, all[v].b, in_order(all[v].c), in_order(all[v].d)};
      for (std::size_t word = 0; word < kWords; ++word) {
        found[word].store_aligned(words + word * 32 + first + v * Halves::size);
      }
    }
  }
}

inline constexpr std::size_t kCountersAtOnce = kTurns * Halves::size;

/// Encrypts `kCountersAtOnce` counters from `first`. Each one's first two words go to `earlier`,
/// and its last two to `later`.
[[gnu::always_inline]] inline void philox_by_counters(std::uint64_t key, std::uint64_t step,
                                                      std::size_t first, std::uint32_t* earlier,
                                                      std::uint32_t* later) {
  static constexpr std::uint32_t kSwapped[] = {0, 2,  1, 3,  4,  6,  5,  7,
                                               8, 10, 9, 11, 12, 14, 13, 15};
  Cipher all[kTurns];
  for (std::size_t v = 0; v < kTurns; ++v) {
    const Halves counters = Halves::load_unaligned(kSwapped) + lower_half(first + v * Halves::size);
    all[v] = {lower_half(step), upper_half(step), counters, 0, lower_half(key), upper_half(key)};
  }
  encrypt(all);
  const auto store = [](const Halves& even, const Halves& odd, std::uint32_t* to) {
    xsimd::zip_lo(even, odd).store_aligned(to);
    xsimd::zip_hi(even, odd).store_aligned(to + Halves::size);
  };
  for (std::size_t v = 0; v < kTurns; ++v) {
    store(all[v].a, all[v].b, earlier + 2 * v * Halves::size);
    store(in_order(all[v].c), in_order(all[v].d), later + 2 * v * Halves::size);
  }
}

// NOLINTEND(modernize-avoid-c-arrays)

}  // namespace simgrad::engine::SIMGRAD_ISA
