// The two scalars that a model is written over: `double`, and Adept's taped `Active`.
#pragma once

#include <adept.h>

#include <concepts>
#include <cstddef>
#include <span>
#include <type_traits>

// Adept 2.0.5 gets the derivative of a division by an integer wrong, silently. These overloads
// are preferred to its own, and divide by a double.
namespace adept {
#define SIMGRAD_DIVIDE_BY(Integer)                                             \
  template <class L>                                                           \
  auto operator/(const Expression<typename L::type, L>& x, const Integer& n) { \
    return x / static_cast<double>(n);                                         \
  }
// NOLINTBEGIN(google-runtime-int): each built-in type needs its overload
SIMGRAD_DIVIDE_BY(short)
SIMGRAD_DIVIDE_BY(int)
SIMGRAD_DIVIDE_BY(long)
SIMGRAD_DIVIDE_BY(long long)
SIMGRAD_DIVIDE_BY(unsigned short)
SIMGRAD_DIVIDE_BY(unsigned)
SIMGRAD_DIVIDE_BY(unsigned long)
SIMGRAD_DIVIDE_BY(unsigned long long)
// NOLINTEND(google-runtime-int)
#undef SIMGRAD_DIVIDE_BY
}  // namespace adept

namespace simgrad {

using Active = adept::adouble;

/// The scalar that holds the result of arithmetic on `Ts`: numbers, `Active`s or Adept expressions.
template <class... Ts>
using RealOf = std::conditional_t<(std::is_arithmetic_v<std::decay_t<Ts>> && ...), double, Active>;

template <class T>
double value_of(const T& x) {
  if constexpr (std::is_arithmetic_v<T>) {
    return static_cast<double>(x);
  } else {
    return adept::value(x);
  }
}

/// Returns `value`, whose derivative with respect to `x` is declared to be `derivative`.
template <class T>
RealOf<T> with_derivative(double value, double derivative, const T& x) {
  if constexpr (std::is_arithmetic_v<T>) {
    return value;
  } else {
    Active result = derivative * x;
    result.set_value(value);
    return result;
  }
}

/// Returns `value` with one row of derivatives. This is how a finished run joins an outer tape.
template <class Real>
Real with_gradient(double value, std::span<const double> gradient, std::span<const Real> inputs) {
  Real result = value;
  if constexpr (std::same_as<Real, Active>) {
    result.add_derivative_dependence(inputs.data(), gradient.data(),
                                     static_cast<int>(inputs.size()));
  }
  return result;
}

}  // namespace simgrad
