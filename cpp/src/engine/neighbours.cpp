#include "engine/neighbours.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <sstream>
#include <stdexcept>

namespace simgrad::engine {
namespace {

/// Beyond this many along an axis, far cells share a number. Their distance tells them apart.
constexpr std::int64_t kMaxCells = 1U << 20U;
/// A cell is this much wider than the radius, so that no rounding hides a neighbour.
constexpr double kMargin = 1.001;
/// That margin covers the rounding of this many widths from 0.
constexpr double kMaxWidths = 1e12;

[[noreturn]] void refuse(const std::string& where, const char* what, double value,
                         const char* fix) {
  std::ostringstream message;
  message << where << what << ": it is " << (std::isnan(value) ? NAN : value) << ".\n" << fix;
  throw std::invalid_argument(message.str());
}

double of_agent(const std::vector<double>& values, std::size_t agent) {
  return values[values.size() == 1 ? 0 : agent];
}

std::int64_t floor_of(double x) {
  const auto whole = static_cast<std::int64_t>(x);
  return whole - static_cast<std::int64_t>(x < static_cast<double>(whole));
}

}  // namespace

std::size_t NeighbourSearch::find(const std::string& where) {
  const double reach = enter_agents(where);
  if (entries_.empty()) return 0;
  // Three cells in a row along the first axis are one range of entries. These lead to each middle.
  std::vector<std::int64_t> rows{0};
  std::uint64_t cells = divide(0, reach, 1);
  for (std::size_t axis = 1; axis < points.dimensions; ++axis) {
    const auto stride = static_cast<std::int64_t>(cells);
    for (const std::int64_t row : std::vector(rows)) {
      rows.insert(rows.end(), {row - stride, row + stride});
    }
    cells *= divide(axis, reach, cells);
  }
  sort_entries(cells);
  return points.dimensions == 3 ? list_pairs<3>(rows, where) : list_pairs<2>(rows, where);
}

double NeighbourSearch::enter_agents(const std::string& where) {
  for (const double side : points.side) {
    if (!(side > 0)) refuse(where, "wrap is not positive", side, "Give the side of the torus.");
  }
  double reach = 0.0;
  entries_.clear();
  for (std::size_t agent = 0; agent < points.count(); ++agent) {
    const double takes_part = of_agent(points.takes_part, agent);
    if (takes_part == 0) continue;
    if (std::isnan(takes_part)) refuse(where, "among is no mask", takes_part, "Give 0 or 1.");
    const double radius = of_agent(points.radius, agent);
    if (!std::isfinite(radius) || radius < 0) {
      refuse(where, "the radius is negative or not finite", radius,
             "Bound it, or keep it in range with np.clip.");
    }
    reach = std::max(reach, radius);
    Entry& entry = entries_.emplace_back(Entry{{}, 0, static_cast<std::int32_t>(agent), false});
    for (std::size_t axis = 0; axis < points.dimensions; ++axis) {
      double x = points.coordinates[agent * points.dimensions + axis];
      if (!std::isfinite(x)) {
        refuse(where, "a point is not finite", x,
               "Leave such agents out with among=. To see where it comes from, use eager=True.");
      }
      if (const double side = points.side[axis]; (x < 0 || x >= side) && std::isfinite(side)) {
        x = std::fmod(x, side);
        x += x < 0 ? side : 0.0;
      }
      entry.at[axis] = x;
    }
  }
  return reach;
}

std::uint64_t NeighbourSearch::divide(std::size_t axis, double reach, std::uint64_t stride) {
  double low = entries_[0].at[axis];
  double high = low;
  for (const Entry& entry : entries_) {
    low = std::min(low, entry.at[axis]);
    high = std::max(high, entry.at[axis]);
  }
  const double width = reach > 0 ? kMargin * reach : std::max(-low, high) / kMaxWidths;
  double per_length = 1 / std::max(width, std::numeric_limits<double>::min());
  const auto widths_to = [&](double x) {
    return floor_of(std::clamp(x * per_length, -kMaxWidths, kMaxWidths));
  };
  const double side = points.side[axis];
  const bool is_torus = std::isfinite(side);
  const std::int64_t first = is_torus ? 0 : widths_to(low);
  std::int64_t count = is_torus ? widths_to(side) : widths_to(high) - first + 1;
  const bool wraps = is_torus ? count >= 3 : count > kMaxCells;
  if (is_torus) {
    // With two cells, one would be the other's neighbour on both sides.
    count = wraps ? std::min(count, kMaxCells) : 1;
    per_length = static_cast<double>(count) / side;
  }
  count = std::min(count, kMaxCells);
  for (std::size_t i = 0, entered = entries_.size(); i < entered; ++i) {
    std::int64_t cell = widths_to(entries_[i].at[axis]) - first;
    if (cell >= count) cell %= count;
    if (wraps && (cell == 0 || cell == count - 1)) {
      Entry ghost = entries_[i];
      ghost.cell += cell == 0 ? (count + 1) * stride : 0;
      ghost.is_ghost = true;
      entries_.push_back(ghost);
    }
    entries_[i].cell += (cell + 1) * stride;
  }
  return count + 2;
}

void NeighbourSearch::sort_entries(std::uint64_t cells) {
  constexpr std::size_t kMaxCellsPerEntry = 32;
  if (cells > kMaxCellsPerEntry * entries_.size()) {
    first_.clear();
    sorted_ = entries_;
    std::ranges::stable_sort(sorted_, {}, &Entry::cell);
    return;
  }
  // Each count is two places on, so that placing the entries leaves each start at its cell.
  first_.assign(cells + 2, 0);
  for (const Entry& entry : entries_) ++first_[entry.cell + 2];
  std::partial_sum(first_.begin(), first_.end(), first_.begin());
  sorted_.resize(entries_.size());
  for (const Entry& entry : entries_) sorted_[first_[entry.cell + 1]++] = entry;
}

std::size_t NeighbourSearch::first_in(std::uint64_t cell) const {
  if (!first_.empty()) return first_[cell];
  return std::ranges::lower_bound(sorted_, cell, {}, &Entry::cell) - sorted_.begin();
}

template <std::size_t kDimensions>
std::size_t NeighbourSearch::list_pairs(const std::vector<std::int64_t>& rows,
                                        const std::string& where) {
  std::array<double, 3> side{};
  std::ranges::copy(points.side, side.begin());
  std::size_t count = 0;
  for (const Entry entry : sorted_) {
    if (entry.is_ghost) continue;
    const double radius = of_agent(points.radius, entry.agent);
    for (const std::int64_t row : rows) {
      const std::size_t first = first_in(entry.cell + row - 1);
      const std::size_t last = first_in(entry.cell + row + 2);
      if (count + last - first > sources.size()) {
        sources.resize(std::min(2 * count, kMaxPairs) + sorted_.size());
        targets.resize(sources.size());
      }
      for (std::size_t k = first; k < last; ++k) {
        const Entry& other = sorted_[k];
        double square = 0.0;
        for (std::size_t axis = 0; axis < kDimensions; ++axis) {
          const double direct = std::abs(other.at[axis] - entry.at[axis]);
          const double apart = std::min(direct, side[axis] - direct);
          square += apart * apart;
        }
        // Whether a candidate is kept cannot be foreseen, so no branch asks.
        targets[count] = entry.agent;
        sources[count] = other.agent;
        count += static_cast<unsigned>(square <= radius * radius) &
                 static_cast<unsigned>(other.agent != entry.agent);
      }
      if (count > kMaxPairs) {
        refuse(where, "over 67,108,864 pairs are within the radius", radius,
               "Make it smaller, or use Graph.nearest.");
      }
    }
  }
  return count;
}

}  // namespace simgrad::engine
