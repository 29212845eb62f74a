#include <filesystem>
#include <fstream>
#include <sstream>
#include <string>

#include "simgrad/blocks.hpp"
#include "simgrad/draws.hpp"
#include "support.hpp"

namespace simgrad::testing {
namespace {

template <class Mode>
Active by_rule(const std::string& rule, const Mode& mode, const Active& a, const Active& b,
               double scale) {
  if (rule == "greater") return mode.greater(a, b, scale);
  if (rule == "maximum") return maximum(mode, a, b, scale);
  if (rule == "minimum") return minimum(mode, a, b, scale);
  if (rule == "bernoulli") return bernoulli(mode, a, value_of(b), scale);
  const Active weight = mode.greater(a, 0.0, scale) * mode.greater(b, 0.0);
  return mode.branch(
      weight, [&]() -> Active { return log(a); }, [&]() -> Active { return 3.0 * b; });
}

}  // namespace

TEST_CASE("the smoothing rules are those that models in Python are held to") {
  std::ifstream table(std::filesystem::path(__FILE__).replace_filename("smoothing_rules.txt"));
  int rows = 0;
  for (std::string line; std::getline(table, line);) {
    if (line.starts_with('#')) continue;
    CAPTURE(line);
    std::string rule;
    std::string name;
    double slope = 0.0;
    double threshold = 0.0;
    double scale = 0.0;
    std::vector<double> x(2);
    std::vector<double> wanted(3);
    std::istringstream(line) >> rule >> name >> slope >> threshold >> x[0] >> x[1] >> scale >>
        wanted[0] >> wanted[1] >> wanted[2];
    AnyMode mode;
    if (name == "smooth") mode = Smooth(slope, threshold);
    if (name == "straight_through") mode = StraightThrough(slope);
    double value = 0.0;
    const auto gradient = gradient_by_tape(x, [&](auto v) {
      Active found =
          std::visit([&](const auto& own) { return by_rule(rule, own, v[0], v[1], scale); }, mode);
      value = value_of(found);
      return found;
    });
    check_close({value, gradient[0], gradient[1]}, wanted, 1e-9);
    ++rows;
  }
  CHECK(rows == 56);
}

}  // namespace simgrad::testing
