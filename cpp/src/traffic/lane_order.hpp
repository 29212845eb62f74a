// Who is on each lane, front vehicle first: sorted slices of one pool of slots.
//
// The slices hold slots, not the vehicles themselves. Most lanes have one vehicle or none, so
// most leaders are on another lane and must be gathered anyway, and a vehicle that changes lane
// moves four bytes instead of all its arrays and their adjoints.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <stdexcept>
#include <vector>

#include "traffic/fleet.hpp"

namespace simgrad::traffic {

class LaneOrder {
 public:
  explicit LaneOrder(std::size_t lanes) : slices_(lanes), pool_(lanes * kFirstCapacity) {
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      slices_[lane] = {static_cast<std::uint32_t>(lane * kFirstCapacity), 0, kFirstCapacity};
    }
  }

  /// Valid until the next `insert`.
  [[nodiscard]] std::span<const Slot> on(int lane) const {
    return {pool_.data() + slices_[lane].begin, slices_[lane].size};
  }

  /// How many vehicles on the lane are at or ahead of `at`. `where(slot)` is a place on the lane.
  template <class Where>
  [[nodiscard]] std::size_t rank(int lane, double at, const Where& where) const {
    const std::span<const Slot> slots = on(lane);
    // Most vehicles join at the back.
    if (slots.empty() || where(slots.back()) >= at) return slots.size();
    return static_cast<std::size_t>(
        std::partition_point(slots.begin(), slots.end(), [&](Slot s) { return where(s) >= at; }) -
        slots.begin());
  }

  void insert(int lane, std::size_t rank, Slot slot) {
    Slice& slice = slices_[lane];
    if (slice.size == slice.capacity) move_to_larger(slice);
    Slot* slots = pool_.data() + slice.begin;
    for (std::size_t i = slice.size++; i > rank; --i) slots[i] = slots[i - 1];
    slots[rank] = slot;
  }

  /// Returns the rank that the vehicle had.
  std::size_t remove(int lane, Slot slot) {
    Slice& slice = slices_[lane];
    Slot* slots = pool_.data() + slice.begin;
    std::size_t rank = 0;
    while (slots[rank] != slot) ++rank;
    // Swapping keeps the compiler from calling memmove, which is slow for a few bytes.
    for (std::size_t i = rank + 1; i < slice.size; ++i) std::swap(slots[i - 1], slots[i]);
    --slice.size;
    return rank;
  }

  [[nodiscard]] std::size_t bytes() const {
    return slices_.size() * sizeof(Slice) + pool_.size() * sizeof(Slot);
  }

 private:
  static constexpr std::uint16_t kFirstCapacity = 2;
  static constexpr std::uint16_t kLargestCapacity = 32768;

  struct Slice {
    std::uint32_t begin;
    std::uint16_t size;
    std::uint16_t capacity;
  };

  void move_to_larger(Slice& slice) {
    if (slice.capacity == kLargestCapacity) {
      throw std::length_error("more than 32,768 vehicles are on one lane");
    }
    const std::size_t begin = pool_.size();
    slice.capacity *= 2;
    pool_.resize(begin + slice.capacity);
    std::copy_n(pool_.data() + slice.begin, slice.size, pool_.data() + begin);
    slice.begin = static_cast<std::uint32_t>(begin);
  }

  std::vector<Slice> slices_;
  std::vector<Slot> pool_;
};

}  // namespace simgrad::traffic
