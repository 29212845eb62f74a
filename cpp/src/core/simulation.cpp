#include "simgrad/simulation.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <numeric>
#include <stdexcept>

namespace simgrad {
namespace {

/// Row `i` of a table with `rows` rows of `width` values, or with one row that serves for all.
std::span<const double> row(std::span<const double> table, std::size_t i, std::size_t rows,
                            std::size_t width, const char* name) {
  if (table.size() == width) return table;
  if (table.size() == rows * width) return table.subspan(i * width, width);
  throw std::invalid_argument(std::string(name) + " must have " + std::to_string(width) +
                              " values, or one such row per seed");
}

void check_cotangent(const Simulation& simulation, std::span<const double> cotangent) {
  for (const Output& output : simulation.outputs()) {
    const auto weights = cotangent.first(output.size());
    if (!output.differentiable && std::ranges::any_of(weights, [](double w) { return w != 0; })) {
      throw std::invalid_argument("the output \"" + output.name + "\" has no gradient");
    }
    cotangent = cotangent.subspan(output.size());
  }
}

}  // namespace

std::size_t Output::size() const {
  return std::accumulate(shape.begin(), shape.end(), std::size_t{1}, std::multiplies<>());
}

std::size_t Simulation::output_count() const {
  std::size_t count = 0;
  for (const Output& output : outputs()) count += output.size();
  return count;
}

void SteppedSimulation::run(const Replication& replication, std::span<double> outputs) const {
  const std::unique_ptr<Run> started = start(replication);
  started->advance(std::numeric_limits<int>::max(), replication.interrupt);
  started->observe(outputs);
}

void check_parameters(const Simulation& simulation, std::span<const double> x) {
  if (x.size() != simulation.parameter_count()) {
    throw std::invalid_argument("x must have " + std::to_string(simulation.parameter_count()) +
                                " values");
  }
  if (!std::ranges::all_of(x, [](double value) { return std::isfinite(value); })) {
    throw std::invalid_argument("x must hold no NaN and no infinity");
  }
}

BatchResult run_batch(const Simulation& simulation, const Batch& batch, Interrupt& interrupt) {
  const std::size_t count = batch.seeds.size();
  const std::size_t parameters = simulation.parameter_count();
  const std::size_t outputs = simulation.output_count();
  const bool differentiates = !batch.cotangent.empty();
  BatchResult result{std::vector<double>(count * outputs),
                     std::vector<double>(differentiates ? count * parameters : 0)};

  parallel_for(count, batch.threads, interrupt, [&](std::size_t i) {
    const auto threads = static_cast<std::size_t>(std::max(batch.threads, 1));
    const Replication replication{
        row(batch.x, i, count, parameters, "x"), Random(batch.seeds[i]), batch.mode,
        static_cast<int>(std::max<std::size_t>(threads / count, 1)), &interrupt};
    check_parameters(simulation, replication.x);
    const auto values = std::span(result.outputs).subspan(i * outputs, outputs);
    if (differentiates) {
      const auto cotangent = row(batch.cotangent, i, count, outputs, "cotangent");
      check_cotangent(simulation, cotangent);
      simulation.vjp(replication, cotangent, values,
                     std::span(result.gradients).subspan(i * parameters, parameters));
    } else {
      simulation.run(replication, values);
    }
  });
  return result;
}

}  // namespace simgrad
