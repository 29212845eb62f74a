#include "simgrad/quantiles.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numbers>

namespace simgrad::detail {
namespace {

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
/// Summing costs as much as the deviation. Past this variance a skewed normal is as good.
constexpr double kMostSummedVariance = 1e5;
/// No uniform number of 32 bits reaches this many deviations.
constexpr double kTail = 9.0;

double log_gamma(double x) {
  int sign = 0;
  return lgamma_r(x, &sign);
}

/// Within 0.003: Abramowitz and Stegun, "Handbook of Mathematical Functions", 26.2.22.
double rough_normal_quantile(double u) {
  const double t = std::sqrt(-2.0 * std::log(std::min(u, 1.0 - u)));
  const double z = t - (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t));
  return u < 0.5 ? -z : z;
}

/// A count, and the place of u within that count's probability, from 0 to 1.
struct Count {
  double value;
  double place;
};

/// Cornish and Fisher's expansion. `skew` is the third cumulant over the variance.
Count skewed_count(double mean, double variance, double skew, double u) {
  const double z = normal_quantile(u);
  const double unrounded = mean + std::sqrt(variance) * z + skew * (z * z - 1.0) / 6.0 - 0.5;
  return {std::ceil(unrounded), 1.0 + unrounded - std::ceil(unrounded)};
}

double wilson_hilferty(double shape, double z) {
  const double root = 1.0 - 1.0 / (9.0 * shape) + z / (3.0 * std::sqrt(shape));
  return shape * root * root * root;
}

/// The gamma distribution function at x, over x times the density there.
double lower_series(double shape, double x) {
  double term = 1.0 / shape;
  double sum = term;
  for (int k = 1; term > 1e-16 * sum; ++k) {
    term *= x / (shape + k);
    sum += term;
  }
  return sum;
}

/// The first count from `count` at which the probabilities add up to u.
template <class Ratio>
Count count_up(double count, double probability, double u, double most, const Ratio& ratio) {
  double below = probability;
  while (below < u && count < most && probability > 0.0) {
    probability *= ratio(count);
    below += probability;
    ++count;
  }
  return {count, probability > 0.0 ? std::clamp(1.0 - (below - u) / probability, 0.0, 1.0) : 0.5};
}

Count poisson_count(double mean, double u) {
  if (!(mean >= 0.0 && std::isfinite(mean))) return {kNaN, kNaN};
  if (mean > kMostSummedVariance) return skewed_count(mean, mean, 1.0, u);
  const double first = std::max(0.0, std::floor(mean - kTail * std::sqrt(mean)));
  const double log_first = first == 0.0 ? 0.0 : first * std::log(mean) - log_gamma(first + 1.0);
  return count_up(first, std::exp(log_first - mean), u, mean + kTail * std::sqrt(mean) + 20.0,
                  [&](double k) { return mean / (k + 1.0); });
}

Count binomial_count(double trials, double given, double u, bool needs_place) {
  const double n = std::nearbyint(trials);
  if (!(n >= 0.0 && std::isfinite(n)) || std::isnan(given)) return {kNaN, kNaN};
  if (given > 0.5) {
    const Count failures = binomial_count(n, 1.0 - given, 1.0 - u, needs_place);
    return {n - failures.value, 1.0 - failures.place};
  }
  const double p = std::max(given, 0.0);
  const double mean = n * p;
  if (u <= 1.0 - mean && !needs_place) return {0.0, kNaN};
  const double variance = mean * (1.0 - p);
  if (variance > kMostSummedVariance) return skewed_count(mean, variance, 1.0 - 2.0 * p, u);
  const double first = std::max(0.0, std::floor(mean - kTail * std::sqrt(mean)));
  double log_first = (n - first) * std::log1p(-p);
  if (first > 0.0) {
    log_first += first * std::log(p) + log_gamma(n + 1.0) - log_gamma(first + 1.0) -
                 log_gamma(n - first + 1.0);
  }
  const double odds = p / (1.0 - p);
  return count_up(first, std::exp(log_first), u, std::min(n, mean + kTail * std::sqrt(mean) + 20.0),
                  [&](double k) { return odds * (n - k) / (k + 1.0); });
}

}  // namespace

double normal_quantile(double u) {
  const double tail = std::min(u, 1.0 - u);
  double z = rough_normal_quantile(tail);
  for (int i = 0; i < 2; ++i) {  // Halley's method
    const double excess = 0.5 * std::erfc(-z / std::numbers::sqrt2) - tail;
    const double newton = excess * std::sqrt(2.0 * std::numbers::pi) * std::exp(0.5 * z * z);
    z -= newton / (1.0 + 0.5 * z * newton);
  }
  return u < 0.5 ? z : -z;
}

double gamma_quantile(double shape, double u) {
  if (shape == 0.0) return 0.0;
  if (!(shape > 0.0 && std::isfinite(shape) && u > 0.0 && u < 1.0)) return kNaN;
  if (shape > kMostSummedVariance) return wilson_hilferty(shape, normal_quantile(u));

  const double log_norm = log_gamma(shape);
  const double log_u = std::log(u);
  const double least = (log_u + log_norm + std::log(shape)) / shape;
  if (least < -40.0) return std::exp(least);
  const double guess = wilson_hilferty(shape, rough_normal_quantile(u));
  const double most = std::log(shape + kTail * std::sqrt(shape) + 30.0);
  // Halley's method on log F against log x, which is concave.
  double y = guess > 0.0 ? std::clamp(std::log(guess), least, most) : least;
  for (int i = 0; i < 100; ++i) {
    const double x = std::exp(y);
    const double series = lower_series(shape, x);
    const double newton = (shape * y - x - log_norm + std::log(series) - log_u) * series;
    const double bend = shape - x - 1.0 / series;
    const double step = newton / std::clamp(1.0 - 0.5 * newton * bend, 0.5, 1e300);
    y = std::clamp(y - step, least, most);
    if (std::abs(step) * (1.0 + std::abs(bend)) < 1e-5) break;
  }
  return std::exp(y);
}

double gamma_quantile_derivative(double shape, double u) {
  if (shape == 0.0) return 0.0;
  const double step = 1e-5 * shape;
  return (gamma_quantile(shape + step, u) - gamma_quantile(shape - step, u)) / (2.0 * step);
}

double poisson_quantile(double mean, double u) {
  // A draw that is surely 0 needs no exponential.
  return mean >= 0.0 && u <= 1.0 - mean ? 0.0 : poisson_count(mean, u).value;
}

double poisson_place(double mean, double u) { return poisson_count(mean, u).place; }

double binomial_quantile(double trials, double p, double u) {
  return binomial_count(trials, p, u, false).value;
}

double binomial_place(double trials, double p, double u) {
  return binomial_count(trials, p, u, true).place;
}

}  // namespace simgrad::detail
