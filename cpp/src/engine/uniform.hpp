// Where an agent's uniform number comes from. One Philox counter gives four words, and so serves
// four agents. Their order suits vector registers, and is the same in every instruction set.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string_view>
#include <vector>

#include "simgrad/random.hpp"

namespace simgrad::engine {

inline std::uint64_t stream_key(const Random& random, std::string_view name) {
  const RandomBits bits = random.stream(name).bits(0, 0);
  return detail::join(bits[0], bits[1]);
}

/// For every 32 runs, their keys' lower halves, and then the upper ones as vector_philox.hpp takes
/// them: with the middle two of every four swapped.
inline std::vector<std::uint32_t> keys_in_lanes(const std::vector<Random>& randoms,
                                                std::string_view name) {
  // In two loops, the processor overlaps the rounds of several runs.
  std::vector<Stream> streams(randoms.size());
  std::ranges::transform(randoms, streams.begin(), [&](Random own) { return own.stream(name); });
  std::vector<std::uint32_t> keys(2 * randoms.size());
  for (std::size_t i = 0; i < randoms.size(); ++i) {
    const RandomBits bits = streams[i].bits(0, 0);
    const std::size_t lower = i + i / 32 * 32;
    keys[lower] = bits[0];
    keys[32 + (i % 4 % 3 == 0 ? lower : lower ^ 3U)] = bits[1];
  }
  return keys;
}

/// What the kernel computes, one number at a time.
inline double uniform(std::uint64_t key, std::uint64_t step, std::uint64_t agent) {
  const RandomBits words = philox(key, step, agent / 32 * 8 + agent % 16 / 2);
  return (words.at(agent % 32 / 16 * 2 + agent % 2) + 0.5) * 0x1p-32;
}

/// A pair's number depends on its two agents, and not on its place in a list.
inline double uniform_of_pair(std::uint64_t key, std::uint64_t step, std::uint32_t target,
                              std::uint32_t source) {
  return (philox(key, step, detail::join(source, target))[0] + 0.5) * 0x1p-32;
}

}  // namespace simgrad::engine
