// One replication of the queue model, for either scalar. Each lane passes its vehicles in order;
// an event is the departure of the first one.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <deque>
#include <functional>
#include <queue>
#include <vector>

#include "traffic/city/departures.hpp"
#include "traffic/queues/queue_model.hpp"
#include "traffic/queues/service.hpp"

namespace simgrad::traffic {

/// A lane that goes on this far without a change is as good as the best one.
inline constexpr float kLongEnough = 300.0F;

/// Whether the queue model lets a vehicle use a course. It changes lanes freely between queues.
inline bool is_usable(const Course& course) {
  return course.end != Course::End::kDeadEnd && (course.shift == 0 || course.reach > kLongEnough);
}

template <class Real>
class QueueRun {
 public:
  QueueRun(const City& city, const Service<Real>& service, const QueueSettings& settings,
           const Replication& replication)
      : city_(city),
        service_(service),
        settings_(settings),
        replication_(replication),
        departures_(draw_departures(city, replication.random)),
        packets_(departures_.size()),
        queues_(city.lanes.size()) {
    const Stream jitter = replication.random.stream("jitter");
    for (Departure& departure : departures_) {
      departure.time += settings.jitter * jitter.normal(0, departure.id);
    }
    std::ranges::sort(departures_, {}, &Departure::time);
  }

  /// Runs until the roads are empty, and calls `finish(delay, mid-journey time)` for each vehicle.
  template <class Finish>
  void run(const Finish& finish) {
    constexpr std::size_t kEventsBetweenChecks = 4096;
    std::size_t next = 0;
    for (std::size_t count = 0; next < departures_.size() || !events_.empty(); ++count) {
      if (count % kEventsBetweenChecks == 0) replication_.check_interrupt();
      if (next < departures_.size() &&
          (events_.empty() || departures_[next].time <= events_.top().time)) {
        const int course = choose(city_.first_course[departures_[next].route]);
        enter(static_cast<int>(next), course, Real(departures_[next].time), 0.0);
        ++next;
        continue;
      }
      const Event event = events_.top();
      events_.pop();
      if (event.version == queues_[event.lane].version) pass(event.lane, event.time, finish);
    }
  }

  [[nodiscard]] std::size_t vehicles() const { return departures_.size(); }

 private:
  /// A vehicle that finds no room for this long goes anyway, so that a deadlock ends.
  static constexpr double kPatience = 120.0;
  static constexpr double kCarFootprint = 7.5;
  /// The time for a gap to pass back by one standing vehicle.
  static constexpr double kWavePerVehicle = 1.0;

  struct Packet {
    Real ready;  // when it would reach the stop line if alone
    double free_time = 0.0;
    int course = kNone;
    int onward = kNone;
    int behind = kNone;
  };

  struct Queue {
    int first = kNone;
    int last = kNone;
    int entered = 0;
    int left = 0;
    int storage = 0;
    int history = kNone;  // where its last `storage` departures are kept
    int first_blocked = kNone;
    int next_blocked = kNone;
    int blocked_by = kNone;
    std::uint32_t version = 0;
    int state = kNone;
  };

  /// Made only for lanes that are used: taped numbers cost time even when idle.
  struct Head {
    Real free_from = -kUnbounded;
    Real start = 0.0;
    Served<Real> served{0.0, 0.0};
  };
  static constexpr double kUnbounded = 1e12;

  struct Event {
    double time;
    int lane;
    std::uint32_t version;

    bool operator>(const Event& other) const { return time > other.time; }
  };

  /// The usable course beside this one with the fewest vehicles; this one on a tie.
  [[nodiscard]] int choose(int course) const {
    const int first = city_.rightmost(course);
    int best = kNone;
    int fewest = 0;
    for (int i = first; i < first + city_.links[city_.courses[first].lane].siblings; ++i) {
      const Queue& queue = queues_[city_.courses[i].lane];
      const int load = 2 * (queue.entered - queue.left) + (i == course ? 0 : 1);
      if (is_usable(city_.courses[i]) && (best == kNone || load < fewest)) {
        best = i;
        fewest = load;
      }
    }
    return best;
  }

  [[nodiscard]] double speed_on(int packet, int lane) const {
    const Departure& departure = departures_[packet];
    return desired_speed(city_.types[departure.type], departure.speed_factor, city_.lanes[lane]);
  }

  [[nodiscard]] double headway(int packet, const Connection& exit) const {
    const VehicleType& type = city_.types[departures_[packet].type];
    const double speed =
        0.5 * (speed_on(packet, exit.from) + speed_on(packet, exit.via != kNone ? exit.via : exit.to));
    const double steady = type.tau + (type.length + type.min_gap) / speed;
    // Dawdling slows a queue that starts from rest, by a factor fitted to SUMO's discharge.
    const bool flows = exit.program == kNone && has_priority(exit.aspect);
    return flows ? 0.8 * steady : steady * (1.0 + type.sigma * (0.12 + 0.42 * city_.dt));
  }

  void open(Queue& queue, int lane) {
    // The junction before a lane holds about one more vehicle.
    const double length = city_.lanes[lane].length + kCarFootprint;
    queue.storage = static_cast<int>(std::ceil(std::min(length / kCarFootprint, 1000.0)));
    queue.history = static_cast<int>(history_.size());
    queue.state = static_cast<int>(heads_.size());
    history_.resize(history_.size() + queue.storage, 0.0);
    heads_.emplace_back();
  }

  void enter(int index, int course, const Real& time, double crossing_time) {
    Packet& packet = packets_[index];
    double travel = crossing_time + city_.lanes[city_.courses[course].lane].length /
                                        speed_on(index, city_.courses[course].lane);
    while (city_.courses[course].end == Course::End::kStop) {
      // A stop holds up those behind only where they cannot pass.
      const Stop& stop = city_.stops[city_.courses[course].exit];
      if (city_.links[stop.lane].siblings == 1 && !stop.off_road) travel += stop.duration;
      course = choose(city_.courses[course].next);
    }
    const int lane = city_.courses[course].lane;
    packet.ready = time + travel;
    packet.free_time += travel;
    packet.course = course;
    packet.onward = kNone;
    packet.behind = kNone;
    Queue& queue = queues_[lane];
    if (queue.state == kNone) open(queue, lane);
    ++queue.entered;
    (queue.first == kNone ? queue.first : packets_[queue.last].behind) = index;
    queue.last = index;
    if (queue.first == index) bring_up(lane);
  }

  void bring_up(int lane) {
    Head& head = heads_[queues_[lane].state];
    head.start = larger(packets_[queues_[lane].first].ready, head.free_from);
    serve(lane);
  }

  void serve(int lane) {
    Queue& queue = queues_[lane];
    Head& head = heads_[queue.state];
    const Course& course = city_.courses[packets_[queue.first].course];
    if (course.end == Course::End::kConnection) {
      service_.serve(course.exit, head.start, headway(queue.first, city_.connections[course.exit]),
                     settings_.window, head.served);
    } else {
      head.served = {head.start, head.free_from};
    }
    events_.push({value_of(head.served.departure), lane, ++queue.version});
  }

  /// Returns whether the first vehicle of `lane` must wait for room on `target`.
  bool waits_for_room(int lane, int target, double now) {
    Queue& queue = queues_[lane];
    Queue& ahead = queues_[target];
    Head& head = heads_[queue.state];
    if (queue.blocked_by != kNone) {
      unblock(lane);
      head.served.departure += kPatience;
      head.served.end += kPatience;
      return false;
    }
    if (ahead.state == kNone || ahead.entered < ahead.storage) return false;
    if (ahead.entered - ahead.left >= ahead.storage) {
      queue.blocked_by = target;
      queue.next_blocked = ahead.first_blocked;
      ahead.first_blocked = lane;
      events_.push({now + kPatience, lane, ++queue.version});
      return true;
    }
    const Real& made_room = history_[ahead.history + ahead.entered % ahead.storage];
    const double wave = kWavePerVehicle * (ahead.storage - 1);
    if (value_of(made_room) + wave <= value_of(head.start)) return false;
    head.start = made_room + wave;
    serve(lane);
    return true;
  }

  void unblock(int lane) {
    int* link = &queues_[queues_[lane].blocked_by].first_blocked;
    while (*link != lane) link = &queues_[*link].next_blocked;
    *link = queues_[lane].next_blocked;
    queues_[lane].blocked_by = kNone;
  }

  template <class Finish>
  void pass(int lane, double now, const Finish& finish) {
    Queue& queue = queues_[lane];
    const int index = queue.first;
    Packet& packet = packets_[index];
    const Course& course = city_.courses[packet.course];
    const bool goes_on = course.end == Course::End::kConnection;
    if (goes_on) {
      if (packet.onward == kNone) packet.onward = choose(course.next);
      if (waits_for_room(lane, city_.courses[packet.onward].lane, now)) return;
    }

    Head& head = heads_[queue.state];
    const Real departure = head.served.departure;
    history_[queue.history + queue.left++ % queue.storage] = departure;
    head.free_from = head.served.end;
    queue.first = packet.behind;
    if (queue.first != kNone) bring_up(lane);
    while (queue.first_blocked != kNone) {
      const int waiting = queue.first_blocked;
      unblock(waiting);
      events_.push({now, waiting, ++queues_[waiting].version});
    }

    if (goes_on) {
      const Connection& exit = city_.connections[course.exit];
      const double crossing =
          exit.via == kNone ? 0.0 : city_.length_of(exit) / speed_on(index, exit.via);
      enter(index, packet.onward, departure, crossing);
    } else {
      const double set_off = departures_[index].time;
      finish(Real(departure - (set_off + packet.free_time)), 0.5 * (set_off + now));
    }
  }

  const City& city_;
  const Service<Real>& service_;
  const QueueSettings& settings_;
  const Replication& replication_;
  std::vector<Departure> departures_;
  std::vector<Packet> packets_;
  std::vector<Queue> queues_;
  std::deque<Head> heads_;
  std::deque<Real> history_;
  std::priority_queue<Event, std::vector<Event>, std::greater<>> events_;
};

}  // namespace simgrad::traffic
