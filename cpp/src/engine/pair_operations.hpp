// The operations on whole arrays that list pairs of agents. See whole_operations.hpp for their
// form, and varying.hpp for the arrays.
#pragma once

#include <algorithm>
#include <limits>
#include <span>
#include <stdexcept>
#include <string_view>
#include <vector>

#include "engine/workspace.hpp"

namespace simgrad::engine {

template <class T>
void create_pairs(Workspace<T>& space, int place, std::size_t agents, std::size_t count) {
  space.arrays[place] = varying_array(*space.pool, {count, agents}, sizeof(double));
  auto* const ends = static_cast<std::int32_t*>(space.arrays[place].get());
  std::copy_n(space.search.targets.begin(), count, ends);
  std::copy_n(space.search.sources.begin(), count, ends + count);
}

/// The operands are those of `Points`, and the number is that of the dimensions.
struct Within {
  static constexpr std::string_view kName = "within";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    if (in.count() != 4 || instruction.numbers.size() != 1 || !is_varying(size)) return false;
    const std::size_t dimensions = instruction.numbers[0];
    const auto is_by_agent = [&](std::size_t k) {
      return in.size(k) == 1 || in.size(k) * dimensions == in.size(0);
    };
    return dimensions >= 1 && dimensions <= 3 && in.size(0) % dimensions == 0 && is_by_agent(1) &&
           is_by_agent(2) && in.size(3) == dimensions;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    Points& points = space.search.points;
    points.dimensions = instruction.numbers[0];
    auto place = instruction.operands.begin();
    for (auto* own : {&points.coordinates, &points.radius, &points.takes_part, &points.side}) {
      own->assign(space.values(*place), space.values(*place) + space.size(*place));
      ++place;
    }
    create_pairs(space, instruction.result, points.count(), space.search.find(instruction.text));
  }
};

/// The pairs in a table with a row of sources for each target. The number is the rows' length, and
/// what is no agent's number is left out.
struct ListedPairs {
  static constexpr std::string_view kName = "listed_pairs";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    const std::vector<std::size_t>& numbers = instruction.numbers;
    return in.count() == 1 && numbers.size() == 1 && numbers[0] > 0 &&
           in.size(0) % numbers[0] == 0 && is_varying(size);
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    const T* source = space.values(instruction.operands[0]);
    const std::size_t agents = space.size(instruction.operands[0]) / instruction.numbers[0];
    NeighbourSearch& list = space.search;
    list.targets.clear();
    list.sources.clear();
    for (std::size_t target = 0; target < agents; ++target) {
      for (std::size_t k = 0; k < instruction.numbers[0]; ++k, ++source) {
        if (!(*source >= 0 && *source < static_cast<double>(agents))) continue;
        list.targets.push_back(static_cast<std::int32_t>(target));
        list.sources.push_back(static_cast<std::int32_t>(*source));
      }
    }
    create_pairs(space, instruction.result, agents, list.sources.size());
  }
};

/// The place of each target's first pair. Its others follow that one.
struct FirstPairs {
  static constexpr std::string_view kName = "first_pairs";

  static bool accepts(const Instruction& /*instruction*/, auto& in, std::size_t /*size*/) {
    return in.count() == 1 && is_varying(in.any_size(0));
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    const auto targets = ends_of(space.arrays[instruction.operands[0]], 0, stage.size);
    constexpr auto kDigits = static_cast<unsigned>(std::numeric_limits<T>::digits);
    if (targets.size() + stage.size > std::uint64_t{1} << kDigits) {
      throw std::invalid_argument(instruction.text +
                                  "a loop cannot count so many pairs in float32.\n"
                                  "Set the model's dtype to \"float64\".");
    }
    T* const out = space.create(instruction.result);
    std::fill_n(out, stage.size, T(0));
    for (std::size_t k = targets.size(); k-- > 0;) out[targets[k]] = static_cast<T>(k);
  }
};

/// Adds each pair's term at one of its ends. The operands are the base, the terms and the pairs.
struct ScatterPairs {
  static constexpr std::string_view kName = "scatter_pairs";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return in.count() == 3 && instruction.numbers.size() == 1 && !is_varying(size) &&
           (in.size(0) == size || in.size(0) == 1) && is_varying(in.any_size(1)) &&
           in.any_size(1) == in.any_size(2);
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create_from_base(instruction, stage);
    const T* term = space.values(instruction.operands[1]);
    const Array& pairs = space.arrays[instruction.operands[2]];
    for (const std::int32_t end : ends_of(pairs, instruction.numbers[0], stage.size)) {
      out[end] += *term++;
    }
  }
};

}  // namespace simgrad::engine
