// The operations that need whole arrays. Each is one record: its name, which is that of its record
// in simgrad/_backends/traced/operations.py; the operands that it `accepts`; and its kernel, `run`.
// To add one, write its record and list it in `WholeOperation`. Each sum has a fixed order.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <optional>
#include <span>
#include <string_view>
#include <variant>
#include <vector>

#include "core/require.hpp"
#include "engine/order_operations.hpp"
#include "engine/pair_operations.hpp"
#include "engine/workspace.hpp"
#include "vector/dense.hpp"

namespace simgrad::engine {

inline constexpr std::size_t kMaxSize = kVarying - 1;

/// A product that is too large for an array is 0, which no array's size equals.
inline std::size_t times(std::size_t a, std::size_t b) {
  return b != 0 && a <= kMaxSize / b ? a * b : 0;
}

// In `accepts(instruction, in, size)`, `size` is that of the result. `in.count()` is the number of
// operands, `in.size(k)` the size of one, and `in.indices(k, n)` that of constant indices below n.
// Only `in.any_size(k)` allows a length that varies, and only lists of pairs have such a result.

/// Adds terms to a base, each at its index. The operands are the base, the terms and the indices.
template <bool kHasFixedIndices>
struct Scatter {
  static constexpr std::string_view kName = kHasFixedIndices ? "scatter_fixed" : "scatter";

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
    space.scratch.assign(out, out + stage.size);
    add_each(space, instruction, space.scratch.data(), stage.size);
    std::ranges::copy(space.scratch, out);
  }

 private:
  template <class T, class Sum>
  static void add_each(Workspace<T>& space, const Instruction& instruction, Sum* sums,
                       std::size_t size) {
    const int terms = instruction.operands[1];
    const T* const values = space.values(terms);
    const std::size_t count = space.size(terms);
    if constexpr (kHasFixedIndices) {
      const std::int32_t* const index = space.indices(instruction.operands[2]);
      if (const auto few = space.nonzero(terms, count / 4); few.size() <= count / 4) {
        for (const std::int32_t i : few) sums[index[i]] += values[i];
      } else {
        for (std::size_t i = 0; i < count; ++i) sums[index[i]] += values[i];
      }
    } else {
      const T* const index = space.values(instruction.operands[2]);
      for (std::size_t i = 0; i < count; ++i) {
        if (const std::int64_t place = place_of(index[i], size); place >= 0) {
          sums[place] += values[i];
        } else if (std::isnan(index[i])) {
          if (values[i] == 0) continue;  // It changes no sum, wherever it goes.
          std::fill_n(sums, size, std::numeric_limits<Sum>::quiet_NaN());
          return;
        } else {
          refuse_index(instruction, index[i], size);
        }
      }
    }
  }
};

/// As `Scatter`, but each value replaces what is there. The last of several wins.
struct Put {
  static constexpr std::string_view kName = "put";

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
      out[place] = values[i];
    }
  }
};

/// The values from a place on, which is the instruction's number.
struct Slice {
  static constexpr std::string_view kName = "slice";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return in.count() == 1 && instruction.numbers.size() == 1 && size <= in.size(0) &&
           instruction.numbers[0] <= in.size(0) - size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    std::copy_n(space.values(instruction.operands[0]) + instruction.numbers[0], stage.size,
                space.create(instruction.result));
  }
};

/// A sparse matrix times the first operand, whose number of columns is the instruction's number.
/// The second operand picks one of the matrices.
struct SparseProduct {
  static constexpr std::string_view kName = "sparse_product";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    const auto multiplies = [&](const Links& links) {
      const auto& [matrix, transpose] = links;
      const std::size_t width = instruction.numbers[0];
      return matrix && transpose && times(matrix->row_count(), width) == size &&
             times(transpose->row_count(), width) == in.size(0) &&
             matrix->columns_used() <= transpose->row_count() &&
             transpose->columns_used() <= matrix->row_count();
    };
    return in.count() == 2 && instruction.numbers.size() == 1 && in.size(1) == 1 &&
           !instruction.links.empty() && std::ranges::all_of(instruction.links, multiplies);
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    T* const out = space.create(instruction.result);
    const T asked = *space.values(instruction.operands[1]);
    const std::int64_t which = place_of(asked, instruction.links.size());
    if (which < 0) refuse_index(instruction, asked, instruction.links.size());
    const SparseMatrix& matrix = *instruction.links[which].first;
    const SparseMatrix& transpose = *instruction.links[which].second;
    const T* const x = space.values(instruction.operands[0]);
    const std::size_t width = instruction.numbers[0];
    if (width == 1) {
      // A row that is added costs about two that are read, and on one thread.
      const std::size_t most = transpose.row_count() / (2 * space.threads());
      if (const auto few = space.nonzero(instruction.operands[0], most); few.size() <= most) {
        std::fill_n(out, matrix.row_count(), T(0));
        transpose.add_rows(few, x, out);
        return;
      }
    }
    space.share(4 * matrix.entry_count() * width, [&](std::size_t part, std::size_t parts) {
      space.kernels.sparse_product(matrix.rows(), matrix.border(part, parts),
                                   matrix.border(part + 1, parts), x, width, out);
    });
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

std::size_t total_size(auto& in) {
  std::size_t total = 0;
  for (std::size_t k = 0; k < in.count(); ++k) total += in.size(k);
  return total;
}

struct Concatenation {
  static constexpr std::string_view kName = "concatenate";

  static bool accepts(const Instruction& /*instruction*/, auto& in, std::size_t size) {
    return total_size(in) == size;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    T* out = space.create(instruction.result);
    for (const int part : instruction.operands) {
      out = std::copy_n(space.values(part), space.size(part), out);
    }
  }
};

/// Calls a function of the user's, on copies in double precision.
struct CallbackCall {
  static constexpr std::string_view kName = "callback";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t /*size*/) {
    return total_size(in) > 0 && instruction.callback != nullptr;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    std::vector<std::vector<double>> arguments;
    arguments.reserve(instruction.operands.size());
    for (const int place : instruction.operands) {
      arguments.emplace_back(space.values(place), space.values(place) + space.size(place));
    }
    const std::vector<double> result = instruction.callback(arguments);
    require(result.size() == stage.size,
            "an operation's result must have the same shape in every step");
    std::ranges::copy(result, space.create(instruction.result));
  }
};

/// Calls code that the tracer generated. The numbers are its address and its bytes of scratch.
/// If it returns a fault's code, the callback gets that with the fault's details, and throws.
struct NativeCall {
  static constexpr std::string_view kName = "native";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t /*size*/) {
    return total_size(in) > 0 && instruction.numbers.size() == 2 && instruction.numbers[0] != 0 &&
           instruction.callback != nullptr;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    using Function = std::int64_t (*)(T**, T*, void*, double*);
    std::vector<T*> operands;
    operands.reserve(instruction.operands.size());
    for (const int place : instruction.operands) operands.push_back(space.values(place));
    const Array scratch = space.pool->take(instruction.numbers[1] + 1, 1);
    std::array<double, 5> fault{};
    const auto function = std::bit_cast<Function>(instruction.numbers[0]);
    fault[0] = static_cast<double>(
        function(operands.data(), space.create(instruction.result), scratch.get(), &fault[1]));
    if (fault[0] != 0) instruction.callback({{fault.begin(), fault.end()}});
    require(fault[0] == 0, "generated code failed");
  }
};

using WholeOperation =
    std::variant<Scatter<false>, Scatter<true>, Put, Slice, SparseProduct, MatrixProduct,
                 CumulativeSum, Concatenation, CallbackCall, NativeCall, Argsort, Shuffle,
                 SearchSorted, Within, ListedPairs, ScatterPairs>;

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
