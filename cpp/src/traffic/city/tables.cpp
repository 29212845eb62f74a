#include "traffic/city/tables.hpp"

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <initializer_list>
#include <stdexcept>

#include "traffic/city/controller.hpp"

namespace simgrad::traffic {
namespace {

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(std::string("the scenario's tables have a bad ") + what);
}

template <class Table>
bool indexes(std::int32_t index, const Table& table) {
  return index >= 0 && static_cast<std::size_t>(index) < table.size();
}

template <class Table>
bool spans(Range range, const Table& table) {
  return 0 <= range.begin && range.begin <= range.end &&
         static_cast<std::size_t>(range.end) <= table.size();
}

bool positive(std::initializer_list<double> values) {
  return std::ranges::all_of(values, [](double x) { return x > 0.0 && std::isfinite(x); });
}

bool is_road(const CityTables& tables, std::int32_t lane) {
  if (!indexes(lane, tables.lanes)) return false;
  const Range lanes = tables.edges[tables.lanes[lane].edge].lanes;
  return lanes.begin <= lane && lane < lanes.end;
}

bool is_link(const CityTables& tables, std::int32_t program, std::int32_t link) {
  return program == kNone ||
         (indexes(program, tables.programs) && tables.programs[program].signal == program &&
          link >= 0 && link < tables.programs[program].links);
}

void check_connection(const CityTables& tables, const Connection& connection) {
  require(is_road(tables, connection.from) && is_road(tables, connection.to), "connection");
  for (const std::int32_t via : {connection.via, connection.second_via}) {
    require(via == kNone || (indexes(via, tables.lanes) && !is_road(tables, via)), "inner lane");
  }
  require(connection.via != kNone || connection.second_via == kNone, "inner lane");
  require(indexes(connection.junction, tables.connections), "junction");
  require(spans(connection.yields_to, tables.yields), "right of way");
  require(connection.penalty >= 0.0, "penalty");
  require(spans(connection.conflicts, tables.conflicts), "conflict");
  require(is_link(tables, connection.program, connection.link), "signal link");
}

void check_network(const CityTables& tables) {
  for (const Lane& lane : tables.lanes) {
    require(positive({lane.length, lane.speed}) && indexes(lane.edge, tables.edges), "lane");
  }
  for (const Edge& edge : tables.edges) {
    require(spans(edge.lanes, tables.lanes) && edge.lanes.size() > 0 && edge.lanes.size() <= 64,
            "edge");
    for (int lane = edge.lanes.begin; lane < edge.lanes.end; ++lane) {
      require(&tables.edges[tables.lanes[lane].edge] == &edge, "edge");
    }
  }
  require(std::ranges::is_sorted(tables.connections, {}, &Connection::from), "connection order");
  for (const Connection& connection : tables.connections) check_connection(tables, connection);
  for (const std::int32_t foe : tables.yields) require(indexes(foe, tables.connections), "foe");
  for (const Conflict& conflict : tables.conflicts) {
    require(indexes(conflict.foe, tables.connections), "foe");
  }
}

void check_signals(const CityTables& tables) {
  require(tables.controllers.size() == tables.programs.size(), "list of controllers");
  std::size_t letters = 0;
  std::size_t times = 0;
  std::size_t settings = 0;
  int signals = 0;
  for (int i = 0; i < std::ssize(tables.programs); ++i) {
    const Program& program = tables.programs[i];
    if (i == signals && program.signal == i) ++signals;
    require(program.phases > 0 && program.links >= 0 && program.signal >= 0 &&
                program.signal < signals && program.links >= tables.programs[program.signal].links,
            "signal");
    require(tables.controllers[i] && tables.controllers[i]->fits(tables, program), "controller");
    letters += static_cast<std::size_t>(program.phases) * static_cast<std::size_t>(program.links);
    times += 1 + program.phases;
    settings += tables.controllers[i]->setting_count();
  }
  require(letters == tables.states.size(), "signal state");
  require(times == tables.defaults.timing.size(), "timing");
  require(settings == tables.defaults.controller.size(), "controller setting");
  for (const Handover& handover : tables.handovers) {
    require(indexes(handover.program, tables.programs) && handover.held >= kNone &&
                handover.held < tables.programs[handover.program].phases,
            "schedule");
  }
}

void check_route(const CityTables& tables, const Route& route) {
  require(
      spans(route.edges, tables.route_edges) && route.edges.size() > 0 && positive({route.weight}),
      "route");
  require(spans(route.stops, tables.stops) && !(route.adapts && route.stops.size() > 0), "stop");
  int previous_leg = 0;
  for (int i = route.stops.begin; i < route.stops.end; ++i) {
    const Stop& stop = tables.stops[i];
    require(stop.leg >= previous_leg && stop.leg < route.edges.size() &&
                is_road(tables, stop.lane) && stop.end <= tables.lanes[stop.lane].length &&
                tables.lanes[stop.lane].edge == tables.route_edges[route.edges.begin + stop.leg],
            "stop");
    require(stop.area == kNone || (indexes(stop.area, tables.stops) && stop.spaces >= 0),
            "parking area");
    previous_leg = stop.leg;
  }
}

template <class Routes>
void check_flows(const std::vector<Flow>& flows, const std::vector<Option>& options,
                 const std::vector<VehicleType>& types, const Routes& routes) {
  for (const VehicleType& type : types) {
    require(positive({type.length, type.accel, type.decel, type.tau, type.max_speed,
                      type.desired_max_speed, type.factor_low, type.factor_high, type.assertive}) &&
                type.min_gap >= 0.0 && type.startup_delay >= 0.0 && type.sigma >= 0.0 &&
                type.sigma <= 1.0 && type.factor_low <= type.factor_high,
            "vehicle type");
  }
  for (const Option& option : options) {
    require(indexes(option.route, routes) && indexes(option.type, types), "option");
  }
  for (const Flow& flow : flows) {
    require(spans(flow.options, options) && flow.options.size() > 0 && flow.count >= 0 &&
                positive({flow.period}) && std::isfinite(flow.begin),
            "flow");
  }
}

void check_demand(const CityTables& tables) {
  for (const std::int32_t edge : tables.route_edges) require(indexes(edge, tables.edges), "route");
  for (const Route& route : tables.routes) check_route(tables, route);
  check_flows(tables.flows, tables.options, tables.types, tables.routes);
  for (const Demand& demand : tables.demands) {
    require(spans(demand.flows, tables.flows) && spans(demand.walk_flows, tables.walk_flows),
            "demand");
  }
}

void check_pedestrians(const CityTables& tables) {
  for (const Crossing& crossing : tables.crossings) {
    require(positive({crossing.length}) && indexes(crossing.edge, tables.edges) &&
                is_link(tables, crossing.program, crossing.link) &&
                is_link(tables, crossing.program, crossing.back_link),
            "crossing");
  }
  require(std::ranges::is_sorted(tables.crossing_conflicts, {}, &CrossingConflict::connection),
          "order of conflicts");
  for (const CrossingConflict& own : tables.crossing_conflicts) {
    require(indexes(own.connection, tables.connections) && indexes(own.crossing, tables.crossings),
            "conflict at a crossing");
  }
  for (const Kerb& kerb : tables.kerbs) {
    require(indexes(kerb.crossing, tables.crossings) && kerb.approach >= 0.0, "kerb");
  }
  for (const Range way : tables.crossing_ways) {
    require(spans(way, tables.kerbs) && way.size() > 0, "way over a junction");
  }
  for (const WalkLeg& leg : tables.walk_legs) {
    require(spans(leg.ways, tables.crossing_ways) && leg.distance >= 0.0 && leg.pause >= 0.0 &&
                (leg.shared_lane == kNone || is_road(tables, leg.shared_lane)),
            "walk");
  }
  for (const Range walk : tables.walks) require(spans(walk, tables.walk_legs), "walk");
  require(tables.pedestrian_weight >= 0.0, "weight");
  check_flows(tables.walk_flows, tables.walk_options, tables.walker_types, tables.walks);
}

}  // namespace

void check(const CityTables& tables) {
  require(positive({tables.dt}) && tables.steps >= 0, "time step");
  check_network(tables);
  check_signals(tables);
  check_demand(tables);
  check_pedestrians(tables);
}

}  // namespace simgrad::traffic
