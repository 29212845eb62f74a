// Finds the pairs of points that are near each other, with cell lists: Allen and Tildesley,
// "Computer Simulation of Liquids".
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

namespace simgrad::engine {

/// Each array of values for the pairs may then take half a gigabyte.
inline constexpr std::size_t kMaxPairs = std::size_t{1} << 26U;

/// The operands of "within" in simgrad/_backends/traced/pair_operations.py.
struct Points {
  std::size_t dimensions = 0;
  /// By agent and axis.
  std::vector<double> coordinates;
  /// The next two have one value for all agents, or one for each.
  std::vector<double> radius;
  /// An agent with 0 here has no neighbours, and is nobody's.
  std::vector<double> takes_part;
  /// The period of each axis, and infinity for one that does not wrap.
  std::vector<double> side;

  [[nodiscard]] std::size_t count() const { return coordinates.size() / dimensions; }
};

/// It keeps its memory from call to call.
class NeighbourSearch {
 public:
  /// Lists each agent as a target, with every other one within its radius as a source, and returns
  /// the number of those pairs. An error begins with `where`.
  std::size_t find(const std::string& where);

  Points points;
  std::vector<std::int32_t> targets, sources;

 private:
  /// An agent in a cell. Where cells wrap, those at a border have a ghost beyond the other one.
  struct Entry {
    std::array<double, 3> at;
    std::uint64_t cell;
    std::int32_t agent;
    bool is_ghost;
  };

  double enter_agents(const std::string& where);
  /// Adds an axis to the entries' cells, and returns the number of cells along it.
  std::uint64_t divide(std::size_t axis, double reach, std::uint64_t stride);
  void sort_entries(std::uint64_t cells);
  [[nodiscard]] std::size_t first_in(std::uint64_t cell) const;
  template <std::size_t kDimensions>
  std::size_t list_pairs(const std::vector<std::int64_t>& rows, const std::string& where);

  std::vector<Entry> entries_, sorted_;
  /// Where each cell begins in `sorted_`. It is empty if there are far more cells than agents.
  std::vector<std::uint32_t> first_;
};

}  // namespace simgrad::engine
