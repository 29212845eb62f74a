// Sorting and the search for neighbours, against plain ways to do the same.
#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <set>
#include <utility>
#include <vector>

#include "engine/neighbours.hpp"
#include "engine/sorting.hpp"
#include "simgrad/random.hpp"

namespace simgrad::engine {
namespace {

constexpr double kEndless = std::numeric_limits<double>::infinity();

/// Values of one kind, which `kind` picks, with infinities and NaN among those of every other one.
std::vector<double> awkward_values(std::uint64_t kind, std::size_t count) {
  const Stream stream = Random(kind).stream("values");
  std::vector<double> values(count);
  for (std::size_t i = 0; i < count; ++i) {
    const double z = stream.normal(0, i);
    const std::vector<double> kinds{z,          std::round(z), std::exp(200 * z),
                                    z * 1e-320, z * 4e307,     1.0};
    const std::vector<double> specials{kEndless, -kEndless, std::nan("")};
    const bool is_special = kind % 2 == 1 && stream.uniform(1, i) < 0.1;
    values[i] = is_special ? specials[i % 3] : kinds[kind / 2 % kinds.size()];
  }
  return values;
}

std::set<std::pair<int, int>> all_pairs_within(const Points& points) {
  std::set<std::pair<int, int>> pairs;
  for (std::size_t a = 0; a < points.count(); ++a) {
    for (std::size_t b = 0; b < points.count(); ++b) {
      double square = 0.0;
      for (std::size_t axis = 0; axis < points.dimensions; ++axis) {
        const double apart = points.coordinates[a * points.dimensions + axis] -
                             points.coordinates[b * points.dimensions + axis];
        square += std::pow(std::remainder(apart, points.side[axis]), 2);
      }
      if (a != b && square <= std::pow(points.radius[0], 2)) pairs.emplace(a, b);
    }
  }
  return pairs;
}

}  // namespace

TEST_CASE("the radix sort gives the order of a stable sort, for values of any spread") {
  Sorter sorter;
  for (std::uint64_t kind = 0; kind < 12; ++kind) {
    for (const std::size_t count : {1, 21, 2000}) {
      const std::vector<double> values = awkward_values(kind, count);
      std::vector<double> found(count);
      std::vector<double> wanted(count);
      sorter.argsort<double>(values, found.data());
      std::iota(wanted.begin(), wanted.end(), 0.0);
      std::ranges::stable_sort(wanted, comes_before<double>,
                               [&](double i) { return values[static_cast<std::size_t>(i)]; });
      CHECK(found == wanted);
    }
  }
}

TEST_CASE("cells find each pair once, on a torus and among far points") {
  NeighbourSearch search;
  for (std::uint64_t kind = 0; kind < 36; ++kind) {
    const std::size_t dimensions = 1 + kind % 3;
    const std::vector<double> radii{0.0, 0.7, 3.2, 6.0};
    search.points = {dimensions,
                     std::vector<double>(60 * dimensions),
                     {radii[kind % 4]},
                     {1.0},
                     std::vector(dimensions, kind / 12 == 0 ? 10.0 : kEndless)};
    const Stream stream = Random(kind).stream("points");
    for (std::size_t i = 0; i < search.points.coordinates.size(); ++i) {
      const double far = kind / 12 == 2 && stream.uniform(1, i) < 0.3 ? 1e9 : 0.0;
      search.points.coordinates[i] = far + std::round(16 * stream.normal(0, i)) / 4;
    }
    const std::size_t count = search.find("");
    std::set<std::pair<int, int>> found;
    for (std::size_t k = 0; k < count; ++k) found.emplace(search.targets[k], search.sources[k]);
    CHECK(found.size() == count);
    CHECK(found == all_pairs_within(search.points));
  }
}

}  // namespace simgrad::engine
