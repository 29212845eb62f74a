// Random numbers in sequence, for models that draw as their events come:
//
//   Variates service(seed, "service");
//   const Real duration = service.exponential(mean);
//
// Each draw inverts one uniform number. So it carries the derivatives of its arguments, and the
// n-th draw of a stream is the same one whatever the parameters are.
#pragma once

#include <cmath>
#include <cstdint>
#include <string_view>

#include "simgrad/quantiles.hpp"
#include "simgrad/random.hpp"
#include "simgrad/scalar.hpp"

namespace simgrad {

class Variates {
 public:
  constexpr explicit Variates(Stream stream, std::uint64_t replication = 0)
      : stream_(stream), replication_(replication) {}
  /// The numbers that a model in Python gets from `rng.stream(name)`, or for "" from `rng`.
  constexpr explicit Variates(std::uint64_t seed, std::string_view name = "")
      : Variates(Random().stream(name), seed) {}

  /// On (0, 1), never either end, in steps of 2^-32.
  double uniform() {
    if (count_ % 4 == 0) words_ = stream_.bits(count_ / 4, replication_);
    return (words_.at(count_++ % 4) + 0.5) * 0x1p-32;
  }

  template <class Low, class High>
  RealOf<Low, High> uniform(const Low& low, const High& high) {
    return low + (high - low) * uniform();
  }

  template <class Mean>
  RealOf<Mean> exponential(const Mean& mean) {
    return mean * -std::log(uniform());
  }

  template <class Low, class Peak, class High>
  RealOf<Low, Peak, High> triangular(const Low& low, const Peak& peak, const High& high) {
    using std::sqrt;
    const double u = uniform();
    const double width = value_of(high) - value_of(low);
    if (width == 0.0) return peak;
    if (u * width < value_of(peak) - value_of(low)) {
      return low + sqrt(u * (high - low) * (peak - low));
    }
    return high - sqrt((1.0 - u) * (high - low) * (high - peak));
  }

  template <class Mean, class Deviation>
  RealOf<Mean, Deviation> normal(const Mean& mean, const Deviation& deviation) {
    return mean + deviation * detail::normal_quantile(uniform());
  }

  /// The arguments are those of its logarithm.
  template <class Mean, class Deviation>
  RealOf<Mean, Deviation> lognormal(const Mean& mean, const Deviation& deviation) {
    using std::exp;
    return exp(normal(mean, deviation));
  }

  template <class Shape, class Scale>
  RealOf<Shape, Scale> weibull(const Shape& shape, const Scale& scale) {
    using std::exp;
    return scale * exp(std::log(-std::log(uniform())) / shape);
  }

  template <class Shape, class Scale>
  RealOf<Shape, Scale> gamma(const Shape& shape, const Scale& scale) {
    const double u = uniform();
    const double unit = detail::gamma_quantile(value_of(shape), u);
    if constexpr (std::is_arithmetic_v<Shape>) {
      return scale * unit;
    } else {
      return scale *
             with_derivative(unit, detail::gamma_quantile_derivative(value_of(shape), u), shape);
    }
  }

 private:
  Stream stream_;
  std::uint64_t replication_;
  std::uint64_t count_ = 0;
  RandomBits words_{};
};

}  // namespace simgrad
