// The operations that need whole arrays. Each is one record: its name, which is that of its record
// in simgrad/_backends/traced/operations.py; the operands that it `accepts`; and its kernel, `run`.
// To add one, write its record and list it in `WholeOperation`. Each sum has a fixed order.
#pragma once

#include <algorithm>
#include <limits>
#include <numeric>
#include <optional>
#include <span>
#include <string_view>
#include <variant>
#include <vector>

#include "engine/call_operations.hpp"
#include "engine/order_operations.hpp"
#include "engine/pair_operations.hpp"
#include "engine/sparse_product.hpp"
#include "engine/workspace.hpp"
#include "vector/dense.hpp"

namespace simgrad::engine {

// In `accepts(instruction, in, size)`, `size` is that of the result. `in.count()` is the number of
// operands, `in.size(k)` the size of one, and `in.indices(k, n)` that of constant indices below n.
// Only `in.any_size(k)` allows a length that varies, and only lists of pairs have such a result.
// An operation with `kKnowsLanes` runs all replications at once, as lanes.hpp lays them out.

/// Adds terms to a base, each at its index. The operands are the base, the terms and the indices.
template <bool kHasFixedIndices>
struct Scatter {
  static constexpr std::string_view kName = kHasFixedIndices ? "scatter_fixed" : "scatter";
  static constexpr bool kKnowsLanes = true;

  static bool accepts(const Instruction& /*instruction*/, auto& in, std::size_t size) {
    return in.count() == 3 && (in.size(0) == size || in.size(0) == 1) &&
           in.any_size(1) == (kHasFixedIndices ? in.indices(2, size) : in.any_size(2));
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create_from_base(instruction, stage);
    if (space.size(instruction.operands[1]) <= stage.size) {
      add_each(space, instruction, out, stage.size);
      return;
    }
    // Many terms meet in one sum, where a float would soon round them away.
    space.scratch.assign(out, out + stage.size * space.lanes);
    add_each(space, instruction, space.scratch.data(), stage.size);
    std::ranges::copy(space.scratch, out);
  }

 private:
  template <class T, class Sum>
  static void add_each(Workspace<T>& space, const Instruction& instruction, Sum* sums,
                       std::size_t /*size*/)
    requires kHasFixedIndices
  {
    const int terms = instruction.operands[1];
    const T* const values = space.values(terms);
    const std::int32_t* const index = space.indices(instruction.operands[2]);
    const std::size_t count = space.size(terms);
    if (const std::size_t lanes = space.lanes; lanes > 1) {
      for (std::size_t i = 0; i < count; ++i) {
        Sum* const row = sums + index[i] * lanes;
        for (std::size_t lane = 0; lane < lanes; ++lane) row[lane] += values[i * lanes + lane];
      }
    } else if (const auto few = space.differing(terms, nullptr, count / 4);
               few.size() <= count / 4) {
      for (const std::int32_t i : few) sums[index[i]] += values[i];
    } else {
      for (std::size_t i = 0; i < count; ++i) sums[index[i]] += values[i];
    }
  }

  template <class T, class Sum>
  static void add_each(Workspace<T>& space, const Instruction& instruction, Sum* sums,
                       std::size_t size)
    requires(!kHasFixedIndices)
  {
    const T* const values = space.values(instruction.operands[1]);
    const T* const index = space.values(instruction.operands[2]);
    const std::size_t lanes = space.lanes;
    const std::size_t end = space.size(instruction.operands[1]) * lanes;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      for (std::size_t i = lane; i < end; i += lanes) {
        if (const std::int64_t place = place_of(index[i], size); place >= 0) {
          sums[place * lanes + lane] += values[i];
        } else if (!std::isnan(index[i])) {
          refuse_index(instruction, index[i], size);
        } else if (values[i] != 0) {  // A 0 changes no sum, wherever it goes.
          for (std::size_t k = 0; k < size; ++k) sums[k * lanes + lane] = index[i];
          break;
        }
      }
    }
  }
};

/// As `Scatter`, but each value replaces what is there: always, or if it is less or NaN.
template <bool kKeepsLeast>
struct Put {
  static constexpr std::string_view kName = kKeepsLeast ? "scatter_min" : "put";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return Scatter<false>::accepts(instruction, in, size);
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create_from_base(instruction, stage);
    const T* const values = space.values(instruction.operands[1]);
    const T* const index = space.values(instruction.operands[2]);
    for (std::size_t i = 0, count = space.size(instruction.operands[1]); i < count; ++i) {
      if (std::isnan(index[i])) {
        std::fill_n(out, stage.size, index[i]);
        return;
      }
      const std::int64_t place = place_of(index[i], stage.size);
      if (place < 0) refuse_index(instruction, index[i], stage.size);
      if (!kKeepsLeast || values[i] < out[place] || std::isnan(values[i])) out[place] = values[i];
    }
  }
};

/// The values from a place on, which is the instruction's number.
struct Slice {
  static constexpr std::string_view kName = "slice";
  static constexpr bool kKnowsLanes = true;

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return in.count() == 1 && instruction.numbers.size() == 1 && size <= in.size(0) &&
           instruction.numbers[0] <= in.size(0) - size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    std::copy_n(space.values(instruction.operands[0]) + instruction.numbers[0] * space.lanes,
                stage.size * space.lanes, space.create(instruction.result));
  }
};

/// The numbers are the rows, the inner length, the columns, and whether the left is transposed.
struct MatrixProduct {
  static constexpr std::string_view kName = "matmul";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    const std::vector<std::size_t>& numbers = instruction.numbers;
    return in.count() == 2 && numbers.size() == 4 && times(numbers[0], numbers[1]) == in.size(0) &&
           times(numbers[1], numbers[2]) == in.size(1) && times(numbers[0], numbers[2]) == size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    T* const out = space.create(instruction.result);
    const std::size_t rows = instruction.numbers[0];
    const std::size_t inner = instruction.numbers[1];
    const std::size_t columns = instruction.numbers[2];
    const std::size_t row_stride = instruction.numbers[3] != 0 ? 1 : inner;
    const std::size_t inner_stride = instruction.numbers[3] != 0 ? rows : 1;
    const T* const left = space.values(instruction.operands[0]);
    const T* const right = space.values(instruction.operands[1]);
    const auto add_product = add_product_in<T>(space.isa);
    space.share(rows * inner * columns / 4, [&](std::size_t part, std::size_t parts) {
      const std::size_t first = rows * part / parts;
      const std::size_t count = rows * (part + 1) / parts - first;
      std::fill_n(out + first * columns, count * columns, T(0));
      add_product(
          {left + first * row_stride, row_stride, inner_stride, right, count, inner, columns},
          out + first * columns);
    });
  }
};

/// Running sums along rows. The numbers are their length, and whether they run backwards.
struct CumulativeSum {
  static constexpr std::string_view kName = "cumsum";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    const std::vector<std::size_t>& numbers = instruction.numbers;
    return in.count() == 1 && numbers.size() == 2 && numbers[0] > 0 && size % numbers[0] == 0 &&
           in.size(0) == size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create(instruction.result);
    const T* const in = space.values(instruction.operands[0]);
    const std::size_t length = instruction.numbers[0];
    const bool is_backwards = instruction.numbers[1] != 0;
    for (std::size_t first = 0; first < stage.size; first += length) {
      double sum = 0.0;
      for (std::size_t k = 0; k < length; ++k) {
        const std::size_t i = first + (is_backwards ? length - 1 - k : k);
        sum += in[i];
        out[i] = static_cast<T>(sum);
      }
    }
  }
};

/// The sum of each row. The number is the rows' length.
struct RowSums {
  static constexpr std::string_view kName = "row_sums";
  static constexpr bool kKnowsLanes = true;

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return in.count() == 1 && instruction.numbers.size() == 1 &&
           times(size, instruction.numbers[0]) == in.size(0);
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    T* const out = space.create(instruction.result);
    const T* const values = space.values(instruction.operands[0]);
    const std::size_t length = instruction.numbers[0];
    const std::size_t lanes = space.lanes;
    if (lanes == 1) {
      for (std::size_t i = 0; i < stage.size; ++i) {
        out[i] = static_cast<T>(sum_of(space, values + i * length, length));
      }
      return;
    }
    for (std::size_t i = 0; i < stage.size; ++i) {
      space.scratch.assign(lanes, 0.0);
      for (std::size_t first = 0; first < length; first += kPart) {
        const T* const part = values + (i * length + first) * lanes;
        if (length >= kMinForVectors) {
          space.kernels.sum_lanes(part, std::min(kPart, length - first), lanes,
                                  space.scratch.data());
        }
        for (std::size_t k = 0; k < length && length < kMinForVectors; ++k) {
          for (std::size_t lane = 0; lane < lanes; ++lane)
            space.scratch[lane] += part[k * lanes + lane];
        }
      }
      std::ranges::copy(space.scratch, out + i * lanes);
    }
  }

 private:
  /// A float would round a longer sum too much.
  static constexpr std::size_t kPart = 512;
  static constexpr std::size_t kMinForVectors = 32;

  template <class T>
  static double sum_of(const Workspace<T>& space, const T* row, std::size_t length) {
    if (length < kMinForVectors) return std::accumulate(row, row + length, 0.0);
    double sum = 0.0;
    for (std::size_t first = 0; first < length; first += kPart) {
      sum += space.kernels.sum(row + first, std::min(kPart, length - first));
    }
    return sum;
  }
};

struct Concatenation {
  static constexpr std::string_view kName = "concatenate";
  static constexpr bool kKnowsLanes = true;

  static bool accepts(const Instruction& /*instruction*/, auto& in, std::size_t size) {
    return total_size(in) == size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    T* out = space.create(instruction.result);
    for (const int part : instruction.operands) {
      out = std::copy_n(space.values(part), space.size(part) * space.lanes, out);
    }
  }
};

using WholeOperation =
    std::variant<Scatter<false>, Scatter<true>, Put<false>, Put<true>, Slice, SparseProduct,
                 MatrixProduct, CumulativeSum, RowSums, Concatenation, CallbackCall, Alarm,
                 NativeCall, Argsort, Shuffle, SearchSorted, Within, ListedPairs, FirstPairs,
                 ScatterPairs>;

template <std::size_t kIndex = 0>
std::optional<WholeOperation> find_whole_operation(std::string_view name) {
  if constexpr (kIndex < std::variant_size_v<WholeOperation>) {
    using Record = std::variant_alternative_t<kIndex, WholeOperation>;
    return name == Record::kName ? Record() : find_whole_operation<kIndex + 1>(name);
  } else {
    return std::nullopt;
  }
}

}  // namespace simgrad::engine
