// The grid of Andelfinger, "Towards Differentiable Agent-Based Simulation", section 4.3.2, as
// rules for the traffic engine. Roads wrap around. Each crossing has one offset, and is green
// for one axis and then for the other. The objective is the distance that all vehicles drive.
//
// The rules act only when a vehicle reaches a crossing, and at each round of lane changes.
// Between those, the first vehicle of a lane keeps the leader that it last saw on its next lane.
#pragma once

#include <cstddef>
#include <cstdint>
#include <numbers>
#include <optional>
#include <span>
#include <vector>

#include "simgrad/blocks.hpp"
#include "simgrad/simulation.hpp"
#include "simgrad/tape.hpp"
#include "traffic/lane_order.hpp"
#include "traffic/mover.hpp"

namespace simgrad::traffic {

/// The paper's settings. It leaves out the last three, which are Treiber's usual values.
struct Torus {
  int size = 50;
  int vehicles = 2500;
  int steps = 1800;
  bool idm = true;
  double dt = 0.1;
  double green = 10.0;
  int lanes = 3;
  double road_length = 100.0;
  double speed_limit = 35.0 / 3.6;
  double turn_share = 0.05;  // to each side
  double change_interval = 2.5;
  double change_gain = 10.0;
  double accel = 2.0;
  double decel = 2.0;
  double headway = 1.5;
  double min_gap = 2.0;
  double vehicle_length = 5.0;

  void check() const;
  [[nodiscard]] std::size_t parameter_count() const {
    return static_cast<std::size_t>(size) * static_cast<std::size_t>(size);
  }
  /// Signals of the east-west roads, padded, and then those of the north-south roads.
  [[nodiscard]] std::size_t signal_count() const {
    return 2 * ((parameter_count() + kPadding - 1) / kPadding * kPadding);
  }
  [[nodiscard]] static std::vector<Output> outputs() { return {{"progress", {}, true}}; }
  [[nodiscard]] int max_steps() const { return steps; }
  [[nodiscard]] static bool ends_when_empty() { return false; }
};

class TorusRules {
 public:
  using World = Torus;

  struct Place {
    std::int32_t lane;
    std::int32_t next_lane;
  };

  struct State {
    Fleet fleet;
    LaneOrder order;
    std::vector<Place> places;
    Random random;
    Stream turns;
    double start_sum = 0.0;

    [[nodiscard]] std::size_t bytes() const {
      return fleet.bytes() + order.bytes() + places.size() * sizeof(Place);
    }
  };

  TorusRules(const Torus& torus, const Kernels& kernels, std::span<const double> offsets,
             const AnyMode& mode);

  [[nodiscard]] State start(const Random& random) const;
  static void reseed(State& state, int t, const Random& random);
  [[nodiscard]] static bool finished(const State& /*state*/) { return false; }
  [[nodiscard]] std::optional<double> overrun() const { return torus_.min_gap; }
  std::span<const double> prepare(State& state, int t);
  void settle(State& state, int t, std::span<const Slot> passed) const;
  void pull_back_red(int t, FleetAdjoint& adjoint);
  void observe(const State& state, int t, std::span<double> outputs) const;
  [[nodiscard]] static double reward_scale(std::span<const double> /*outputs*/) { return 1.0; }

  template <class Mode>
  [[nodiscard]] std::vector<Active> taped_red(const Mode& mode, std::span<const Active> offsets,
                                              int t) const {
    std::vector<Active> red(torus_.signal_count(), 0.0);
    for (std::size_t i = 0; i < offsets.size(); ++i) {
      red[i] = periodic_step(mode, time_of(t) - offsets[i], torus_.green);
      red[i + red.size() / 2] = 1.0 - red[i];
    }
    return red;
  }

 private:
  /// Signals are read in the middle of a step, so that round offsets never fall on a switch.
  [[nodiscard]] double time_of(int t) const { return (t + 0.5) * torus_.dt; }
  [[nodiscard]] double angle_of(double time) const {
    return std::numbers::pi * time / torus_.green;
  }
  void smooth_waves(double slope, int t);

  void enter(State& state, Slot slot, int lane, int next_road) const;
  void leave(State& state, Slot slot) const;
  void find_leader(State& state, int lane, std::size_t rank) const;
  void change_lane(State& state, Slot slot) const;
  [[nodiscard]] int draw_next_road(const State& state, Slot slot, int road) const;

  const Torus& torus_;
  const Kernels& kernels_;
  AnyMode mode_;
  // sin(a - b) = sin a cos b - cos a sin b, so a step needs no sine per signal.
  std::vector<double> offset_cos_, offset_sin_;
  std::vector<double> red_;
};

}  // namespace simgrad::traffic
