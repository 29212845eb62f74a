#include "engine/sparse_matrix.hpp"

#include <algorithm>
#include <numeric>

#include "core/require.hpp"

namespace simgrad::engine {

SparseMatrix::SparseMatrix(std::span<const std::uint32_t> first,
                           std::span<const std::int32_t> column, std::span<const double> weight) {
  require(!first.empty() && std::ranges::is_sorted(first) && first.back() == column.size() &&
              (weight.empty() || weight.size() == column.size()),
          "these are not the compressed rows of a matrix");
  if (!column.empty()) {
    const auto [least, most] = std::ranges::minmax(column);
    require(least >= 0, "a matrix has no negative columns");
    columns_used_ = static_cast<std::size_t>(most) + 1;
  }
  constexpr std::size_t kSortedTogether = 2048;
  row_.resize(first.size() - 1);
  std::iota(row_.begin(), row_.end(), 0);
  for (std::size_t i = 0; i < row_.size(); i += kSortedTogether) {
    std::ranges::stable_sort(std::span(row_).subspan(i, std::min(kSortedTogether, row_.size() - i)),
                             {}, [&](std::int32_t row) { return first[row + 1] - first[row]; });
  }
  entries_of_.resize(row_.size());
  column_.reserve(column.size() + kPiece);
  weight_.reserve(weight.size() + kPiece);
  first_.push_back(0);
  for (const std::int32_t row : row_) {
    for (std::uint32_t k = first[row]; k < first[row + 1]; ++k) {
      column_.push_back(column[k]);
      if (!weight.empty()) weight_.push_back(weight[k]);
    }
    entries_of_[row] = {first_.back(), static_cast<std::uint32_t>(column_.size())};
    longest_row_ = std::max<std::size_t>(longest_row_, first[row + 1] - first[row]);
    first_.push_back(entries_of_[row].last);
  }
  column_.resize(column.size() + kPiece);
  if (!weight.empty()) weight_.resize(column_.size());
}

std::size_t SparseMatrix::border(std::size_t part, std::size_t parts) const {
  if (part == parts) return row_count();
  return std::ranges::lower_bound(first_, entry_count() * part / parts) - first_.begin();
}

}  // namespace simgrad::engine
