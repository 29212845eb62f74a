#include "bindings.hpp"
#include "traffic/city/passages.hpp"
#include "traffic/city/survey.hpp"
#include "traffic/city/tracks.hpp"
#include "traffic/plain_tape.hpp"
#include "traffic/queues/queue_model.hpp"
#include "traffic/torus/rules.hpp"

namespace simgrad::bindings {
namespace {

using traffic::CityRules;
using traffic::TorusRules;
using traffic::TrafficSimulation;

/// A tape that keeps its memory from one gradient to the next. Not for two threads at once.
struct Tape {
  adept::Stack stack{false};
};

template <class Rules>
auto bind_engine(py::module_& module, const char* name) {
  using Engine = TrafficSimulation<Rules>;
  return py::classh<Engine, SteppedSimulation>(module, name)
      .def_property_readonly("isa", [](const Engine& self) { return self.kernels().name; })
      .def("plain_tape_gradient", [](const Engine& self, const Array<double>& x, std::uint64_t seed,
                                     const AnyMode& mode, Tape& tape) {
        const std::vector<double> values = to_vector(x);
        std::vector<double> gradient(values.size());
        const double value = interruptibly([&](Interrupt& interrupt) {
          return plain_tape_gradient(self, {values, Random(seed), mode, 1, &interrupt}, tape.stack,
                                     gradient);
        });
        return py::make_tuple(value, to_array(gradient));
      });
}

void bind_city(py::module_& module) {
  using Engine = TrafficSimulation<CityRules>;
  PYBIND11_NUMPY_DTYPE(traffic::Sighting, time, place, vehicle, edge);  // NOLINT: pybind11's macro
  // NOLINTNEXTLINE: pybind11's macro
  PYBIND11_NUMPY_DTYPE(traffic::SurveySums, vehicles, delay, stops, queue, demand, served);
  // NOLINTNEXTLINE: pybind11's macro
  PYBIND11_NUMPY_DTYPE(traffic::GreenSums, green, greens, open_protected, open_permitted,
                       open_on_red, protected_starts, permitted_ends);
  PYBIND11_NUMPY_DTYPE(traffic::EdgeExit, vehicle, edge, left);  // NOLINT: pybind11's macro
  bind_engine<CityRules>(module, "CityEngine")
      .def(py::init([](const std::shared_ptr<traffic::City>& city, const std::string& isa) {
             return std::make_unique<Engine>(city, traffic::kernels_in(find_isa(isa)));
           }),
           py::arg("city").none(false), py::arg("isa") = "")
      .def("tracks",
           [](const Engine& self, const Array<double>& x, std::uint64_t seed,
              const std::vector<std::int32_t>& edges, const std::vector<std::int32_t>& connections,
              double begin, double end) {
             const std::vector<double> values = to_vector(x);
             const traffic::Tracks tracks = interruptibly([&](Interrupt& interrupt) {
               return record_tracks(self, {values, Random(seed), Exact(), 1, &interrupt}, edges,
                                    connections, begin, end);
             });
             return py::make_tuple(to_array(tracks.sightings), tracks.aspects);
           })
      .def("passages",
           [](const Engine& self, const Array<double>& x, std::uint64_t seed,
              const std::vector<double>& bounds) {
             const std::vector<double> values = to_vector(x);
             const traffic::Passages found = interruptibly([&](Interrupt& interrupt) {
               return record_passages(self, {values, Random(seed), Exact(), 1, &interrupt}, bounds);
             });
             return py::make_tuple(to_array(found.rows), to_array(found.metres),
                                   to_array(found.seconds), to_array(found.outputs));
           })
      .def("survey", [](const Engine& self, const Array<double>& x, std::uint64_t seed) {
        const std::vector<double> values = to_vector(x);
        const traffic::Survey sums = interruptibly([&](Interrupt& interrupt) {
          return survey(self, {values, Random(seed), Exact(), 1, &interrupt});
        });
        return py::make_tuple(to_array(sums.approaches), to_array(sums.movements),
                              to_array(sums.greens), to_array(sums.outputs));
      });

  py::classh<traffic::ChosenRoutes>(module, "ChosenRoutes")
      .def(py::init([](const std::shared_ptr<traffic::City>& city, const Array<double>& x,
                       std::uint64_t seed, bool adapt) {
             const std::vector<double> plan = to_vector(x);
             return interruptibly([&](Interrupt& interrupt) {
               return std::make_unique<traffic::ChosenRoutes>(
                   city, Replication{plan, Random(seed), Exact(), 1, &interrupt}, adapt);
             });
           }),
           py::arg("city").none(false), py::arg("x"), py::arg("seed"), py::arg("adapt") = true)
      .def_property_readonly(
          "weighted_volumes",
          [](const traffic::ChosenRoutes& self) { return to_array(self.weighted_volumes()); })
      .def_property_readonly(
          "volumes", [](const traffic::ChosenRoutes& self) { return to_array(self.volumes()); });

  py::classh<traffic::QueueModel, Simulation>(module, "QueueModel")
      .def(py::init([](const std::shared_ptr<traffic::ChosenRoutes>& routes, double window,
                       double jitter, double storage, bool drift_free, int part, int parts,
                       const Array<double>& headways) {
             return std::make_unique<traffic::QueueModel>(
                 routes, traffic::QueueSettings{window, jitter, storage, drift_free, part, parts,
                                                to_vector(headways)});
           }),
           py::arg("routes").none(false), py::kw_only(), py::arg("window"), py::arg("jitter"),
           py::arg("storage"), py::arg("drift_free"), py::arg("part") = 0, py::arg("parts") = 1,
           py::arg("headways") = Array<double>(0));
}

void bind_torus(py::module_& module) {
  bind_engine<TorusRules>(module, "TorusEngine")
      .def(py::init([](int size, int vehicles, int steps, int warmup, bool idm, double green,
                       int hidden, std::optional<std::uint64_t> layout, bool counts_delay,
                       bool weighs_arrivals, const std::string& isa) {
             auto torus = std::make_shared<traffic::Torus>(
                 traffic::Torus{size, vehicles, steps, warmup, idm, green, hidden, layout,
                                counts_delay, weighs_arrivals});
             torus->check();
             return std::make_unique<TrafficSimulation<TorusRules>>(
                 torus, traffic::kernels_in(find_isa(isa)));
           }),
           py::kw_only(), py::arg("size"), py::arg("vehicles"), py::arg("steps"),
           py::arg("warmup") = 0, py::arg("idm") = true, py::arg("green") = 10.0,
           py::arg("hidden") = 0, py::arg("layout") = py::none(), py::arg("counts_delay") = false,
           py::arg("weighs_arrivals") = false, py::arg("isa") = "");
}

}  // namespace

void bind_traffic(py::module_& module) {
  py::classh<Tape>(module, "Tape").def(py::init<>());
  module.def("supported_isas", [] {
    std::vector<std::string> names;
    for (const Isa isa : supported_isas()) names.emplace_back(name_of(isa));
    return names;
  });
  bind_city(module);
  bind_torus(module);
}

}  // namespace simgrad::bindings
