#include <tuple>

#include "bindings.hpp"
#include "core/require.hpp"
#include "events/designs.hpp"
#include "events/models.hpp"

namespace simgrad::bindings {
namespace {

using events::BlockModel;
using Laws = std::vector<std::tuple<events::Law, double, double, double>>;

std::vector<events::Spread> spreads_of(const Laws& laws) {
  std::vector<events::Spread> spreads;
  spreads.reserve(laws.size());
  for (const auto& [law, a, b, c] : laws) spreads.push_back({law, a, b, c});
  return spreads;
}

py::tuple replicate(const BlockModel& model, const Array<double>& x,
                    const Array<std::uint64_t>& seeds, std::uint64_t first_seed, std::size_t count,
                    const std::vector<std::size_t>& differentiated, const AnyMode& mode,
                    int threads, bool keeps_rows) {
  const auto point = to_vector(x);
  const auto listed = to_vector(seeds);
  const events::Request request{point, listed, first_seed, count, differentiated, mode, threads};
  py::array_t<double> rows({keeps_rows ? count : 0, events::column_count(model, request)});
  const std::span<double> places(rows.mutable_data(), rows.size());
  const events::Moments moments = interruptibly(
      [&](Interrupt& interrupt) { return events::replicate(model, request, places, interrupt); });
  return py::make_tuple(to_array(moments.means), to_array(moments.squares), rows);
}

void bind_event_models(py::module_& module) {
  py::enum_<events::Law>(module, "Law")
      .value("fixed", events::Law::kFixed)
      .value("exponential", events::Law::kExponential)
      .value("lognormal", events::Law::kLognormal)
      .value("triangular", events::Law::kTriangular);
  py::classh<BlockModel>(module, "BlockModel")
      .def_property_readonly("outputs", &BlockModel::outputs)
      .def("replicate", &replicate);

  using Places = std::vector<std::int32_t>;
  module.def("activity_network", [](Places first, Places before, Places activity, const Laws& laws,
                                    std::vector<double> prices, std::optional<double> deadline) {
    return events::activity_network({std::move(first), std::move(before), std::move(activity),
                                     spreads_of(laws), std::move(prices), deadline});
  });
  py::enum_<events::Rule>(module, "Rule")
      .value("latest", events::Rule::kLatest)
      .value("earliest", events::Rule::kEarliest)
      .value("sum", events::Rule::kSum);
  using Terms = std::vector<std::tuple<std::size_t, double, double>>;
  using Events = std::vector<std::tuple<events::Rule, std::int32_t, Terms>>;
  module.def("precedence_diagram", [](const Laws& laws, const Events& listed, bool gives_critical) {
    events::DiagramSettings settings{spreads_of(laws), {}, gives_critical};
    for (const auto& [rule, activity, terms] : listed) {
      settings.events.push_back({rule, activity, {}});
      for (const auto& [column, weight, lag] : terms) {
        settings.events.back().terms.push_back({column, weight, lag});
      }
    }
    return events::precedence_diagram(std::move(settings));
  });
  module.def("ambulances", [](std::size_t bases, double horizon, double gap, double scene,
                              double side, double limit) {
    return events::ambulances({bases, horizon, gap, scene, side, limit});
  });
  module.def("queue", [](std::size_t servers, std::size_t customers, std::size_t warmup,
                         std::size_t batches, double gap, double price, double limit) {
    return events::queue({servers, customers, warmup, batches, gap, price, limit});
  });
}

/// Calls `job(designs, interrupt)`. `edges` has a row for each, and `values` one for each design.
template <class Job>
auto with_designs(const Array<std::int32_t>& edges, const Array<std::uint8_t>& kept,
                  const Array<double>& values, const Job& job) {
  require(values.ndim() == 2, "each design needs a row of values");
  std::vector<events::Edge> pairs;
  for (py::ssize_t i = 0; i + 1 < edges.size(); i += 2)
    pairs.push_back({edges.data()[i], edges.data()[i + 1]});
  const auto flags = to_vector(kept);
  const auto numbers = to_vector(values);
  const events::Designs designs{static_cast<std::size_t>(values.shape(1)), pairs, flags, numbers};
  return to_array(interruptibly([&](Interrupt& interrupt) { return job(designs, interrupt); }));
}

void bind_designs(py::module_& module) {
  using Edges = const Array<std::int32_t>&;
  using Kept = const Array<std::uint8_t>&;
  using Values = const Array<double>&;
  module.def(
      "mean_makespans",
      [](Edges edges, Kept kept, Values means, std::tuple<events::Law, double, double, double> law,
         std::uint64_t first_seed, std::size_t count, int threads, bool differentiates) {
        return with_designs(edges, kept, means, [&](const auto& designs, Interrupt& interrupt) {
          const auto [kind, a, b, c] = law;
          return events::mean_makespans(designs, {kind, a, b, c}, {first_seed, count, threads},
                                        differentiates, interrupt);
        });
      });
  module.def("mean_order_times", [](Edges edges, Kept kept, Values weights,
                                    const std::vector<double>& lengths, double to_base,
                                    std::uint64_t first_seed, std::size_t count, int threads) {
    return with_designs(edges, kept, weights, [&](const auto& designs, Interrupt& interrupt) {
      return events::mean_order_times(designs, lengths, to_base, {first_seed, count, threads},
                                      interrupt);
    });
  });
  module.def("are_connected", [](Edges edges, Kept kept, Values values) {
    return with_designs(edges, kept, values, [](const auto& designs, Interrupt&) {
      return events::are_connected(designs);
    });
  });
}

}  // namespace

void bind_events(py::module_& module) {
  bind_designs(module);
  bind_event_models(module);
}

}  // namespace simgrad::bindings
