// Two independent ways to a gradient, for any function that is written over the scalar.
#pragma once

#include <doctest/doctest.h>

#include <span>
#include <vector>

#include "simgrad/tape.hpp"

namespace simgrad::testing {

template <class Function>
std::vector<double> gradient_by_tape(const std::vector<double>& x, const Function& function) {
  adept::Stack stack(false);
  std::vector<double> gradient(x.size());
  taped_gradient(stack, x, gradient, function);
  return gradient;
}

template <class Function>
std::vector<double> gradient_by_differences(std::vector<double> x, const Function& function) {
  constexpr double kStep = 1e-6;
  std::vector<double> gradient;
  for (double& value : x) {
    const double middle = value;
    value = middle + kStep;
    const double above = function(std::span<const double>(x));
    value = middle - kStep;
    gradient.push_back((above - function(std::span<const double>(x))) / (2 * kStep));
    value = middle;
  }
  return gradient;
}

inline void check_close(const std::vector<double>& found, const std::vector<double>& expected,
                        double tolerance) {
  REQUIRE(found.size() == expected.size());
  for (std::size_t i = 0; i < found.size(); ++i) {
    CHECK(found[i] == doctest::Approx(expected[i]).epsilon(tolerance));
  }
}

template <class Function>
void check_gradient(const std::vector<double>& x, const Function& function) {
  check_close(gradient_by_tape(x, function), gradient_by_differences(x, function), 1e-6);
}

}  // namespace simgrad::testing
