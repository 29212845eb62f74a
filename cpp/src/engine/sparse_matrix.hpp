// A graph's links as a sparse matrix.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "core/large_vector.hpp"
#include "engine/kernels.hpp"

namespace simgrad::engine {

/// Near rows are stored in the order of their lengths, so that the processor foresees each end.
class SparseMatrix {
 public:
  /// From compressed rows, each with rising columns. With no `weight`, all are 1.
  SparseMatrix(std::span<const std::uint32_t> first, std::span<const std::int32_t> column,
               std::span<const double> weight);

  [[nodiscard]] std::size_t row_count() const { return row_.size(); }
  [[nodiscard]] std::size_t entry_count() const { return column_.size(); }
  /// Whether a product with 0s and 1s is a count, and one that a float holds exactly.
  [[nodiscard]] bool counts_exactly() const { return weight_.empty() && longest_row_ < 1U << 24U; }
  /// One more than the last column that has an entry.
  [[nodiscard]] std::size_t columns_used() const { return columns_used_; }
  [[nodiscard]] SparseRows rows() const {
    return {row_.data(), first_.data(), column_.data(), weight_.empty() ? nullptr : weight_.data()};
  }
  /// Where the `part`-th of `parts` shares of about equal work begins in `rows()`.
  [[nodiscard]] std::size_t border(std::size_t part, std::size_t parts) const;

  /// Adds `x(row)` times each of the `rows` to `sum`. For the transpose of a matrix, that is the
  /// matrix's own product with x, bit for bit, at the cost of those rows alone.
  template <class T>
  void add_rows(std::span<const std::int32_t> rows, const auto& x, T* sum) const {
    constexpr std::size_t kAhead = 8;
    for (std::size_t i = 0; i < rows.size(); ++i) {
      if (i + 2 * kAhead < rows.size()) {
        __builtin_prefetch(&entries_of_[rows[i + 2 * kAhead]]);
        __builtin_prefetch(column_.data() + entries_of_[rows[i + kAhead]].first);
      }
      const auto [first, last] = entries_of_[rows[i]];
      const T factor = x(rows[i]);
      if (weight_.empty()) {
        for (std::uint32_t k = first; k < last; ++k) sum[column_[k]] += factor;
      } else {
        for (auto k = first; k < last; ++k) sum[column_[k]] += static_cast<T>(weight_[k]) * factor;
      }
    }
  }

 private:
  struct Range {
    std::uint32_t first, last;
  };

  std::size_t columns_used_ = 0, longest_row_ = 0;
  std::vector<std::int32_t> row_;
  std::vector<std::uint32_t> first_;
  LargeVector<Range> entries_of_;
  LargeVector<std::int32_t> column_;
  LargeVector<double> weight_;
};

}  // namespace simgrad::engine
