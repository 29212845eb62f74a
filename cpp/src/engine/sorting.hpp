// A stable argsort in linear time, for all but very skewed values.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace simgrad::engine {

/// As numpy sorts: NaN comes last.
template <class T>
bool comes_before(T a, T b) {
  return a < b || (b != b && a == a);  // NOLINT(misc-redundant-expression): these find NaN
}

/// Scales the values to short whole keys, sorts those by radix, and then each run of equal keys in
/// the same way. It keeps its memory from call to call.
class Sorter {
 public:
  /// Writes the places of the values, from the least to the greatest.
  template <class T>
  void argsort(std::span<const T> values, T* places);

 private:
  /// An item has its key in the upper half, and its place in the lower.
  template <class T>
  void sort(const T* values, std::span<std::uint64_t> items, int depth);
  void sort_by_key(std::span<std::uint64_t> items, unsigned digit_bits);

  std::vector<std::uint64_t> items_, spare_;
  std::vector<std::uint32_t> starts_;
};

}  // namespace simgrad::engine
