#include "simgrad/simulation.hpp"

#include <algorithm>
#include <mutex>

#include "bindings.hpp"
#include "core/require.hpp"

namespace simgrad::bindings {
namespace {

/// A run that two Python threads may share: they take turns.
struct SharedRun {
  SharedRun(std::shared_ptr<const Simulation> simulation, std::unique_ptr<Run> run)
      : simulation(std::move(simulation)), run(std::move(run)) {}

  template <class Job>
  auto use(const Job& job) {
    return interruptibly([&](Interrupt& interrupt) {
      const std::scoped_lock lock(mutex);
      return job(interrupt);
    });
  }

  std::shared_ptr<const Simulation> simulation;
  std::unique_ptr<Run> run;
  std::mutex mutex;
};

/// Gives the steps that each run took, and a row of its outputs.
py::tuple advance_all(const std::vector<std::shared_ptr<SharedRun>>& runs, int steps, int threads) {
  require(
      !runs.empty() &&
          std::ranges::all_of(
              runs, [&](const auto& own) { return own && own->simulation == runs[0]->simulation; }),
      "the runs must be of one simulation");
  const std::size_t width = runs[0]->simulation->output_count();
  std::vector<double> rows(runs.size() * width);
  const std::vector<int> taken = interruptibly([&](Interrupt& interrupt) {
    std::vector<int> counts(runs.size());
    parallel_for(runs.size(), threads, interrupt, [&](std::size_t i) {
      const std::scoped_lock lock(runs[i]->mutex);
      counts[i] = runs[i]->run->advance(steps, &interrupt);
      runs[i]->run->observe(std::span(rows).subspan(i * width, width));
    });
    return counts;
  });
  return py::make_tuple(to_array(taken), to_array(rows));
}

void bind_runs(py::module_& module) {
  module.def("advance_all", &advance_all);
  py::classh<SharedRun>(module, "Run")
      .def("advance",
           [](SharedRun& self, int steps) {
             return self.use([&](Interrupt& stop) { return self.run->advance(steps, &stop); });
           })
      .def("observe",
           [](SharedRun& self) {
             return to_array(self.use([&](Interrupt&) {
               std::vector<double> outputs(self.simulation->output_count());
               self.run->observe(outputs);
               return outputs;
             }));
           })
      .def("clone", [](SharedRun& self, std::uint64_t number) {
        return std::make_unique<SharedRun>(
            self.simulation, self.use([&](Interrupt&) { return self.run->clone(number); }));
      });

  py::classh<SteppedSimulation, Simulation>(module, "SteppedSimulation")
      .def("start", [](const std::shared_ptr<SteppedSimulation>& self, const Array<double>& x,
                       std::uint64_t seed, const AnyMode& mode) {
        const std::vector<double> values = to_vector(x);
        check_parameters(*self, values);
        return std::make_unique<SharedRun>(self, self->start({values, Random(seed), mode}));
      });
}

}  // namespace

void bind_simulation(py::module_& module) {
  py::classh<Exact>(module, "Exact").def(py::init<>());
  py::classh<Smooth>(module, "Smooth").def(py::init<double, double>());
  py::classh<StraightThrough>(module, "StraightThrough").def(py::init<double>());

  py::classh<Output>(module, "Output")
      .def_readonly("name", &Output::name)
      .def_readonly("shape", &Output::shape)
      .def_readonly("differentiable", &Output::differentiable);

  py::classh<Simulation>(module, "Simulation")
      .def_property_readonly("outputs", &Simulation::outputs)
      .def("memory", &Simulation::memory)
      .def("run_batch", [](const Simulation& self, const Array<double>& x,
                           const Array<std::uint64_t>& seeds, const Array<double>& cotangent,
                           const AnyMode& mode, int threads) {
        const auto rows = to_vector(x);
        const auto numbers = to_vector(seeds);
        const auto weights = to_vector(cotangent);
        const std::size_t parameters = weights.empty() ? 0 : self.parameter_count();
        py::array_t<double> outputs(static_cast<py::ssize_t>(numbers.size() * self.output_count()));
        py::array_t<double> gradients(static_cast<py::ssize_t>(numbers.size() * parameters));
        const std::span values(outputs.mutable_data(), static_cast<std::size_t>(outputs.size()));
        const std::span slopes(gradients.mutable_data(), numbers.size() * parameters);
        interruptibly([&](Interrupt& interrupt) {
          run_batch(self, {rows, numbers, weights, mode, threads}, values, slopes, interrupt);
          return true;
        });
        return py::make_tuple(outputs, gradients);
      });
  bind_runs(module);
}

}  // namespace simgrad::bindings
