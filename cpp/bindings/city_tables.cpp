#include <pybind11/native_enum.h>

#include "bindings.hpp"
#include "traffic/city/actuated.hpp"
#include "traffic/city/city.hpp"
#include "traffic/city/departures.hpp"
#include "traffic/city/fixed_time.hpp"

namespace simgrad::bindings {
namespace {

using namespace traffic;  // NOLINT(google-build-using-namespace): the macros repeat every name

/// A table is set from a numpy array of records, whose type is `dtypes[name]`.
template <class Row>
void bind_table(py::classh<CityTables>& tables, const py::dict& dtypes, const char* name,
                std::vector<Row> CityTables::* table) {
  dtypes[name] = py::dtype::of<Row>();
  tables.def_property(
      name, [table](const CityTables& self) { return to_array(self.*table); },
      [table](CityTables& self, const Array<Row>& rows) { self.*table = to_vector(rows); });
}

// NOLINTBEGIN: pybind11's macros
void register_rows() {
  PYBIND11_NUMPY_DTYPE(Range, begin, end);
  PYBIND11_NUMPY_DTYPE(Lane, length, speed, classes, edge);
  PYBIND11_NUMPY_DTYPE(Edge, lanes, in_roundabout);
  PYBIND11_NUMPY_DTYPE(Connection, from, to, via, second_via, junction, program, link, yields_to,
                       conflicts, classes, visibility, bridged, penalty, aspect, keep_clear,
                       slows_at_exit, setback);
  PYBIND11_NUMPY_DTYPE(Conflict, foe, meeting, at, foe_at, width);
  PYBIND11_NUMPY_DTYPE(Program, phases, links, signal);
  PYBIND11_NUMPY_DTYPE(Handover, time, program, held);
  PYBIND11_NUMPY_DTYPE(VehicleType, length, min_gap, accel, decel, tau, sigma, max_speed,
                       desired_max_speed, factor_mean, factor_deviation, factor_low, factor_high,
                       strategic, cooperative, speed_gain, keep_right, assertive, startup_delay,
                       idm);
  PYBIND11_NUMPY_DTYPE(Stop, leg, lane, start, end, duration, until, first_space, area, spaces,
                       off_road, from_departure, only_if_early);
  PYBIND11_NUMPY_DTYPE(Route, edges, stops, vehicle_class, weight, adapts);
  PYBIND11_NUMPY_DTYPE(Option, route, type, cumulative);
  PYBIND11_NUMPY_DTYPE(Flow, begin, end, period, count, options, spacing, lane_rule, speed_rule,
                       place_rule, lane, speed, place, arrival_place);
  PYBIND11_NUMPY_DTYPE(Crossing, length, edge, program, link, back_link, aspect);
  PYBIND11_NUMPY_DTYPE(CrossingConflict, connection, crossing, at, across, driver_yields,
                       pedestrian_yields);
  PYBIND11_NUMPY_DTYPE(Kerb, approach, crossing, backwards);
  PYBIND11_NUMPY_DTYPE(WalkLeg, distance, speed, pause, until, shared_lane, start, end, ways);
  PYBIND11_NUMPY_DTYPE(Demand, flows, walk_flows);
}
// NOLINTEND

/// Python gives an actuated controller's phases and detectors as tuples of their members.
Actuated make_actuated(
    const std::vector<std::tuple<std::vector<std::pair<int, std::vector<int>>>, std::vector<int>,
                                 std::vector<int>, bool, bool, double>>& phase_rows,
    const std::vector<std::tuple<std::vector<int>, std::vector<int>, double, double>>&
        detector_rows,
    double passing_time, double inactive_after, double jammed_after, bool has_cycle,
    bool is_coordinated) {
  std::vector<Actuated::Phase> phases;
  for (const auto& [choices, asked, with_jams, is_green, is_ranged, duration] : phase_rows) {
    phases.push_back({{}, asked, with_jams, is_green, is_ranged, duration});
    for (const auto& [next, leads_to] : choices) phases.back().choices.push_back({next, leads_to});
  }
  std::vector<Actuated::Detector> detectors;
  detectors.reserve(detector_rows.size());
  for (const auto& [lanes, timing, speed, spacing] : detector_rows) {
    detectors.push_back({lanes, timing, speed, spacing});
  }
  return {std::move(phases),
          std::move(detectors),
          {passing_time, inactive_after, jammed_after, has_cycle, is_coordinated}};
}

void bind_controllers(py::module_& module) {
  const py::classh<Controller> base(module, "Controller");
  py::classh<FixedTime, Controller>(module, "FixedTime").def(py::init<>());
  py::classh<Off, Controller>(module, "Off").def(py::init<>());
  py::classh<Actuated, Controller>(module, "Actuated")
      .def(py::init(&make_actuated), py::arg("phases"), py::arg("detectors"), py::kw_only(),
           py::arg("passing_time"), py::arg("inactive_after"), py::arg("jammed_after"),
           py::arg("has_cycle"), py::arg("is_coordinated"));
}

void bind_blocks(py::module_& module) {
  py::native_enum<Block>(module, "Block", "enum.Enum")
      .value("timing", Block::kTiming)
      .value("controller", Block::kController)
      .value("demand", Block::kDemand)
      .value("driving", Block::kDriving)
      .finalize();
}

}  // namespace

void bind_city_tables(py::module_& module) {
  register_rows();
  bind_controllers(module);
  bind_blocks(module);
  py::classh<CityTables> tables(module, "CityTables");
  tables.def(py::init<>())
      .def_readwrite("dt", &CityTables::dt)
      .def_readwrite("steps", &CityTables::steps)
      .def_readwrite("ends_when_empty", &CityTables::ends_when_empty)
      .def_readwrite("teleport_after", &CityTables::teleport_after)
      .def_readwrite("max_depart_delay", &CityTables::max_depart_delay)
      .def_readwrite("pedestrian_weight", &CityTables::pedestrian_weight)
      .def_readwrite("controllers", &CityTables::controllers)
      .def_property(
          "timing", [](const CityTables& self) { return self.defaults.timing; },
          [](CityTables& self, const std::vector<double>& all) { self.defaults.timing = all; })
      .def_property(
          "settings", [](const CityTables& self) { return self.defaults.controller; },
          [](CityTables& self, const std::vector<double>& all) { self.defaults.controller = all; })
      .def_readwrite("blocks", &CityTables::blocks)
      .def_readwrite("states", &CityTables::states);
  const py::dict dtypes;
  bind_table(tables, dtypes, "lanes", &CityTables::lanes);
  bind_table(tables, dtypes, "edges", &CityTables::edges);
  bind_table(tables, dtypes, "connections", &CityTables::connections);
  bind_table(tables, dtypes, "yields", &CityTables::yields);
  bind_table(tables, dtypes, "conflicts", &CityTables::conflicts);
  bind_table(tables, dtypes, "programs", &CityTables::programs);
  bind_table(tables, dtypes, "handovers", &CityTables::handovers);
  bind_table(tables, dtypes, "types", &CityTables::types);
  bind_table(tables, dtypes, "routes", &CityTables::routes);
  bind_table(tables, dtypes, "route_edges", &CityTables::route_edges);
  bind_table(tables, dtypes, "stops", &CityTables::stops);
  bind_table(tables, dtypes, "options", &CityTables::options);
  bind_table(tables, dtypes, "flows", &CityTables::flows);
  bind_table(tables, dtypes, "crossings", &CityTables::crossings);
  bind_table(tables, dtypes, "crossing_conflicts", &CityTables::crossing_conflicts);
  bind_table(tables, dtypes, "kerbs", &CityTables::kerbs);
  bind_table(tables, dtypes, "crossing_ways", &CityTables::crossing_ways);
  bind_table(tables, dtypes, "walk_legs", &CityTables::walk_legs);
  bind_table(tables, dtypes, "walks", &CityTables::walks);
  bind_table(tables, dtypes, "walker_types", &CityTables::walker_types);
  bind_table(tables, dtypes, "walk_options", &CityTables::walk_options);
  bind_table(tables, dtypes, "walk_flows", &CityTables::walk_flows);
  bind_table(tables, dtypes, "demands", &CityTables::demands);
  module.attr("table_dtypes") = dtypes;
  module.def("picked_demand", [](std::uint64_t seed, std::size_t count) {
    return picked_demand(Random(seed), count);
  });

  py::classh<City>(module, "City").def(py::init<CityTables>());
}

}  // namespace simgrad::bindings
