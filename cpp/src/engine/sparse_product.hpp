// The sum over a graph's neighbours, at a cost that follows the agents that are not 0, or those
// that changed since the last step. Each way gives the same bits. See whole_operations.hpp for its
// form.
#pragma once

#include <algorithm>
#include <span>
#include <string_view>
#include <utility>

#include "engine/workspace.hpp"

namespace simgrad::engine {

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
    const T asked = *space.values(instruction.operands[1]);
    const std::int64_t which = place_of(asked, instruction.links.size());
    if (which < 0) refuse_index(instruction, asked, instruction.links.size());
    const SparseMatrix& matrix = *instruction.links[which].first;
    const SparseMatrix& transpose = *instruction.links[which].second;
    const int operand = instruction.operands[0];
    const T* const x = space.values(operand);
    const std::size_t width = instruction.numbers[0];
    // A row that is added costs about two that are read, and on one thread.
    const std::size_t most = transpose.row_count() / (2 * space.threads());
    const bool may_update =
        width == 1 && matrix.counts_exactly() && space.size(operand) >= kMinSize;
    if (may_update && update(space, instruction, matrix, transpose, most)) return;

    T* const out = space.create(instruction.result);
    const auto few =
        width == 1 ? space.differing(operand, nullptr, most) : std::span<const std::int32_t>();
    const bool is_sparse = width == 1 && few.size() <= most;
    if (is_sparse) {
      std::fill_n(out, matrix.row_count(), T(0));
      transpose.add_rows(few, [x](std::int32_t row) { return x[row]; }, out);
    } else {
      space.share(4 * matrix.entry_count() * width, [&](std::size_t part, std::size_t parts) {
        space.kernels.sparse_product(matrix.rows(), matrix.border(part, parts),
                                     matrix.border(part + 1, parts), x, width, out);
      });
    }
    if (may_update &&
        (is_sparse ? are_bits(few, x) : std::all_of(x, x + space.size(operand), is_bit<T>))) {
      const auto ones = is_sparse ? few.size() : std::count(x, x + space.size(operand), T(1));
      space.products[&instruction] = {&matrix, space.arrays[operand],
                                      space.arrays[instruction.result], ones};
    }
  }

 private:
  /// With fewer agents, looking for changes saves nothing.
  static constexpr std::size_t kMinSize = 1000;

  template <class T>
  static bool is_bit(T value) {
    return value * (value - 1) == 0;
  }

  template <class T>
  static bool are_bits(std::span<const std::int32_t> places, const T* x) {
    return std::ranges::all_of(places, [x](std::int32_t place) { return is_bit(x[place]); });
  }

  /// Counts of 0s and 1s are never rounded, so the last result can be corrected for what changed.
  template <class T>
  static bool update(Workspace<T>& space, const Instruction& instruction,
                     const SparseMatrix& matrix, const SparseMatrix& transpose, std::size_t most) {
    auto& entry = space.products[&instruction];
    auto last = std::exchange(entry, {});
    if (last.matrix != &matrix) return false;
    const int operand = instruction.operands[0];
    const T* const x = space.values(operand);
    most = std::min(most, last.nonzero);
    const auto changed = space.differing(operand, static_cast<const T*>(last.x.get()), most);
    if (changed.size() > most || !are_bits(changed, x)) return false;
    if (last.result.use_count() == 1) {
      space.arrays[instruction.result] = std::move(last.result);
    } else {
      std::copy_n(static_cast<const T*>(last.result.get()), matrix.row_count(),
                  space.create(instruction.result));
    }
    std::size_t ones = last.nonzero - changed.size();
    const auto change = [&](std::int32_t row) {
      ones += 2 * static_cast<std::size_t>(x[row] != 0);
      return 2 * x[row] - 1;
    };
    transpose.add_rows(changed, change, space.values(instruction.result));
    entry = {&matrix, space.arrays[operand], space.arrays[instruction.result], ones};
    return true;
  }
};

}  // namespace simgrad::engine
