// A graph's links as a sparse matrix.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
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
  [[nodiscard]] std::size_t entry_count() const { return first_.back(); }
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
    // Rows are short and of all lengths, so a loop over each would mostly miss its end. They are
    // copied end to end instead, in pieces of one size, and one long loop adds them.
    constexpr std::size_t kAhead = 12;
    constexpr std::size_t kRoom = 1024;
    std::array<std::int32_t, kRoom + kPiece> columns;  // NOLINT(*-member-init): written before read
    std::array<T, kRoom + kPiece> terms;               // NOLINT(*-member-init)
    std::size_t count = 0;
    const auto add_listed = [&] {
#pragma GCC unroll 4
      for (std::size_t k = 0; k < count; ++k) sum[columns[k]] += terms[k];
      count = 0;
    };
    for (std::size_t i = 0; i < rows.size(); ++i) {
      if (i + 2 * kAhead < rows.size()) {
        __builtin_prefetch(&entries_of_[rows[i + 2 * kAhead]]);
        __builtin_prefetch(column_.data() + entries_of_[rows[i + kAhead]].first);
        __builtin_prefetch(column_.data() + entries_of_[rows[i + kAhead]].first + kPiece - 1);
      }
      const auto [first, last] = entries_of_[rows[i]];
      const T factor = x(rows[i]);
      for (std::size_t k = first; k < last; k += kPiece) {
        std::memcpy(&columns[count], &column_[k], kPiece * sizeof(std::int32_t));
        std::fill_n(&terms[count], kPiece, factor);
        for (std::size_t j = 0; j < kPiece && !weight_.empty(); ++j) {
          terms[count + j] *= static_cast<T>(weight_[k + j]);
        }
        count += std::min(kPiece, last - k);
        if (count > kRoom) add_listed();
      }
    }
    add_listed();
  }

 private:
  /// The entries end with as many spare ones.
  static constexpr std::size_t kPiece = 16;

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
