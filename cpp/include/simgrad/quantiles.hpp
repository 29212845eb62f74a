// Draws by inversion, so that a draw moves little when its parameters do. Each gives NaN for
// parameters that make no distribution.
#pragma once

namespace simgrad::detail {

double normal_quantile(double u);
double gamma_quantile(double shape, double u);
/// Its derivative by the shape.
double gamma_quantile_derivative(double shape, double u);
double poisson_quantile(double mean, double u);
/// `trials` is rounded, and `p` is kept from 0 to 1.
double binomial_quantile(double trials, double p, double u);
/// Where u lies within the probability of the count that it draws, from 0 to 1.
double poisson_place(double mean, double u);
double binomial_place(double trials, double p, double u);

}  // namespace simgrad::detail
