// Arrays whose length is known only when the program runs: lists of pairs, and values for each
// pair.
//
// In a program, such an array has a size from `kVarying` on, which stands for its list of pairs.
// In memory, a header before its values has the length. A list has the pairs' targets and then
// their sources, as 32-bit integers.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "core/require.hpp"
#include "engine/kernels.hpp"
#include "engine/pool.hpp"

namespace simgrad::engine {

inline constexpr std::size_t kVarying = std::size_t{1} << 29U;

inline bool is_varying(std::size_t size) { return size >= kVarying; }

/// It is as long as a vector, so that the values are aligned.
struct alignas(64) Header {
  std::size_t length = 0;
  /// The number of agents in a list of pairs, and 0 in an array of values.
  std::size_t agents = 0;
};

inline const Header& header_of(const Array& array) {
  return *(static_cast<const Header*>(array.get()) - 1);
}

inline Array varying_array(Pool& pool, const Header& header, std::size_t value_bytes) {
  // A pool keeps memory by its size, so there must be few sizes.
  const std::size_t room = std::bit_ceil(header.length + kLanes + sizeof(Header));
  Array memory = pool.take(room, value_bytes);
  Header* const values = new (memory.get()) Header(header) + 1;
  return {std::move(memory), values};
}

/// The targets if `side` is 0, and else the sources. `agents` is the length of what they index.
inline std::span<const std::int32_t> ends_of(const Array& pairs, std::size_t side,
                                             std::size_t agents) {
  const Header& header = header_of(pairs);
  require(header.agents > 0 && header.agents <= agents, "these are not the pairs of those agents");
  return {static_cast<const std::int32_t*>(pairs.get()) + (side != 0 ? header.length : 0),
          header.length};
}

}  // namespace simgrad::engine
