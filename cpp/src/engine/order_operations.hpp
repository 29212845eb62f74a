// The operations on whole arrays that put values in order. See whole_operations.hpp.
#pragma once

#include <algorithm>
#include <span>
#include <string_view>

#include "engine/workspace.hpp"

namespace simgrad::engine {

/// The one operand has rows, whose length is the instruction's number.
struct ByRows {
  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    const std::vector<std::size_t>& numbers = instruction.numbers;
    return in.count() == 1 && numbers.size() == 1 && numbers[0] > 0 && size % numbers[0] == 0 &&
           in.size(0) == size;
  }
};

struct Argsort : ByRows {
  static constexpr std::string_view kName = "argsort";

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create(instruction.result);
    const T* const in = space.values(instruction.operands[0]);
    const std::size_t length = instruction.numbers[0];
    for (std::size_t first = 0; first < stage.size; first += length) {
      space.sorter.argsort(std::span(in + first, length), out + first);
    }
  }
};

/// A random permutation from uniform numbers, by the inside-out shuffle of Fisher and Yates.
struct Shuffle : ByRows {
  static constexpr std::string_view kName = "shuffle";

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create(instruction.result);
    const T* const uniform = space.values(instruction.operands[0]);
    const auto length = static_cast<std::int64_t>(instruction.numbers[0]);
    for (std::size_t first = 0; first < stage.size; first += length) {
      T* const row = out + first;
      for (std::int64_t i = 0; i < length; ++i) {
        const double place = uniform[first + i] * static_cast<double>(i + 1);
        const bool is_earlier = place >= 0 && place < static_cast<double>(i);
        const std::int64_t j = is_earlier ? static_cast<std::int64_t>(place) : i;
        row[i] = row[j];
        row[j] = static_cast<T>(i);
      }
    }
  }
};

/// The operands are a sorted table and the queries. The number says whether ties go to the right.
struct SearchSorted {
  static constexpr std::string_view kName = "searchsorted";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return in.count() == 2 && instruction.numbers.size() == 1 && in.size(0) > 0 &&
           in.size(1) == size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create(instruction.result);
    const std::span<const T> table(space.values(instruction.operands[0]),
                                   space.size(instruction.operands[0]));
    const std::span<const T> queries(space.values(instruction.operands[1]), stage.size);
    if (instruction.numbers[0] != 0) {
      search(table, queries, out, [](T entry, T query) { return !comes_before(query, entry); });
    } else {
      search(table, queries, out, [](T entry, T query) { return comes_before(entry, query); });
    }
  }

 private:
  template <class T>
  static void search(std::span<const T> table, std::span<const T> queries, T* out,
                     const auto& is_passed) {
    // Queries that are in order too, as a model's often are, need one walk along the table.
    if (8 * queries.size() > table.size() && std::ranges::is_sorted(queries, comes_before<T>)) {
      std::size_t place = 0;
      for (const T query : queries) {
        while (place < table.size() && is_passed(table[place], query)) ++place;
        *out++ = static_cast<T>(place);
      }
      return;
    }
    for (const T query : queries) {
      std::size_t place = 0;
      for (std::size_t left = table.size(); left > 1; left -= left / 2) {
        place += static_cast<std::size_t>(is_passed(table[place + left / 2], query)) * (left / 2);
      }
      *out++ = static_cast<T>(place + static_cast<std::size_t>(is_passed(table[place], query)));
    }
  }
};

}  // namespace simgrad::engine
