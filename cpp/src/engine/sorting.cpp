#include "engine/sorting.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

namespace simgrad::engine {
namespace {

constexpr std::size_t kMaxInserted = 20;
/// Values that this many scalings do not set apart are compared instead.
constexpr int kMaxDepth = 3;

std::uint32_t place_in(std::uint64_t item) { return static_cast<std::uint32_t>(item); }
std::uint32_t key_in(std::uint64_t item) { return static_cast<std::uint32_t>(item >> 32U); }

template <class T>
void sort_by_comparing(const T* values, std::span<std::uint64_t> items) {
  const auto is_less = [values](std::uint64_t a, std::uint64_t b) {
    return comes_before(values[place_in(a)], values[place_in(b)]);
  };
  if (items.size() > kMaxInserted) {
    std::ranges::stable_sort(items, is_less);
    return;
  }
  for (std::size_t i = 1; i < items.size(); ++i) {
    const std::uint64_t item = items[i];
    std::size_t j = i;
    for (; j > 0 && is_less(item, items[j - 1]); --j) items[j] = items[j - 1];
    items[j] = item;
  }
}

/// The least and the greatest finite value.
template <class T>
std::pair<double, double> range_of(const T* values, std::span<const std::uint64_t> items) {
  double low = std::numeric_limits<double>::max();
  double high = -low;
  for (const std::uint64_t item : items) {
    const double value = values[place_in(item)];
    if (value >= low && value <= high) [[likely]] {
      continue;
    }
    if (std::isfinite(value)) {
      low = std::min(low, value);
      high = std::max(high, value);
    }
  }
  return {low, high};
}

}  // namespace

template <class T>
void Sorter::argsort(std::span<const T> values, T* places) {
  items_.resize(values.size());
  spare_.resize(values.size());
  std::iota(items_.begin(), items_.end(), 0);
  sort(values.data(), items_, 0);
  for (std::size_t i = 0; i < values.size(); ++i) {
    places[i] = static_cast<T>(static_cast<std::int32_t>(items_[i]));
  }
}

template <class T>
void Sorter::sort(const T* values, std::span<std::uint64_t> items,  // NOLINT(misc-no-recursion)
                  int depth) {
  if (items.size() <= kMaxInserted || depth == kMaxDepth) {
    sort_by_comparing(values, items);
    return;
  }
  const auto [low, high] = range_of(values, items);
  if (depth > 0 && low == high) return;
  // With 64 keys or more for each value, few values share one.
  const unsigned digit_bits =
      std::min((static_cast<unsigned>(std::bit_width(items.size())) + 7) / 2, 12U);
  const std::uint32_t nan_key = (1U << (2 * digit_bits)) - 1;
  const double scale = low < high ? (nan_key - 4) / (high - low) : 1.0;
  if (scale == 0.0 || std::isinf(scale)) {
    sort_by_comparing(values, items);
    return;
  }
  // The infinities and NaN have keys of their own.
  for (std::uint64_t& item : items) {
    const double value = values[place_in(item)];
    std::uint64_t key = 0;
    if (std::isfinite(value)) [[likely]] {
      key = 1 + static_cast<std::int64_t>((value - low) * scale);
    } else if (!(value < 0)) {
      key = value > 0 ? nan_key - 1 : nan_key;
    }
    item = key << 32U | place_in(item);
  }
  sort_by_key(items, digit_bits);
  for (std::size_t last = 1; last < items.size(); ++last) {
    const std::uint32_t key = key_in(items[last - 1]);
    if (key_in(items[last]) != key) [[likely]] {
      continue;
    }
    const std::size_t first = last - 1;
    while (last < items.size() && key_in(items[last]) == key) ++last;
    if (key > 0 && key < nan_key - 1) sort(values, items.subspan(first, last - first), depth + 1);
  }
}

void Sorter::sort_by_key(std::span<std::uint64_t> items, unsigned digit_bits) {
  const std::uint32_t digits = 1U << digit_bits;
  starts_.assign(2 * std::size_t{digits}, 0);
  std::uint32_t* const lower = starts_.data();
  std::uint32_t* const upper = lower + digits;
  for (const std::uint64_t item : items) {
    ++lower[key_in(item) & (digits - 1)];
    ++upper[key_in(item) >> digit_bits];
  }
  std::exclusive_scan(lower, lower + digits, lower, 0U);
  std::exclusive_scan(upper, upper + digits, upper, 0U);
  const std::span spare(spare_.data(), items.size());
  for (const std::uint64_t item : items) spare[lower[key_in(item) & (digits - 1)]++] = item;
  for (const std::uint64_t item : spare) items[upper[key_in(item) >> digit_bits]++] = item;
}

template void Sorter::argsort(std::span<const float>, float*);
template void Sorter::argsort(std::span<const double>, double*);

}  // namespace simgrad::engine
