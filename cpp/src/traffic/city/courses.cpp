// Works out, backwards along a route, which lanes lead on and which must be left.
#include <algorithm>
#include <cstdlib>
#include <span>
#include <stdexcept>
#include <tuple>

#include "traffic/city/city.hpp"

namespace simgrad::traffic {
namespace {

struct Leg {
  int edge;
  int stop;
};

std::vector<Leg> legs_of(const City& city, const Route& route) {
  std::vector<Leg> legs;
  int stop = route.stops.begin;
  for (int i = 0; i < route.edges.size(); ++i) {
    const int edge = city.route_edges[route.edges.begin + i];
    for (; stop < route.stops.end && city.stops[stop].leg == i; ++stop) {
      legs.push_back({edge, stop});
    }
    legs.push_back({edge, kNone});
  }
  return legs;
}

/// Larger is better: go far without a change, and then need few. Lanes of one edge may differ a
/// little in length, which is no reason to change.
auto merit(float reach, int changes) { return std::tuple(static_cast<int>(reach), -changes); }

void connect(const City& city, const Route& route, Course& course, int next_edge, int next_first) {
  const Range exits = city.links[course.lane].exits;
  const Course* best = nullptr;
  for (int i = exits.begin; i < exits.end; ++i) {
    const Connection& connection = city.connections[i];
    if (city.lanes[connection.to].edge != next_edge ||
        (connection.classes & route.vehicle_class) == 0) {
      continue;
    }
    const int next = next_first + city.links[connection.to].index;
    const Course& onward = city.courses[next];
    if (best == nullptr ||
        merit(onward.reach, std::abs(onward.shift)) > merit(best->reach, std::abs(best->shift))) {
      best = &onward;
      course.end = Course::End::kConnection;
      course.exit = i;
      course.next = next;
    }
  }
  if (best != nullptr) course.reach += best->reach;
}

void point_to_best(const City& city, std::span<Course> courses) {
  const auto merit_of = [&](const Course& course) {
    const bool goes_on = course.end == Course::End::kConnection;
    return merit(course.end == Course::End::kDeadEnd ? -1.0F : course.reach,
                 goes_on ? std::abs(city.courses[course.next].shift) : 0);
  };
  const Course& best = *std::ranges::max_element(courses, {}, merit_of);
  if (best.end == Course::End::kDeadEnd) {
    throw std::invalid_argument("a route has two edges in a row that no connection joins");
  }
  for (Course& course : courses) {
    int shift = best.lane - course.lane;
    for (const Course& other : courses) {
      if (merit_of(other) == merit_of(best) &&
          std::abs(other.lane - course.lane) < std::abs(shift)) {
        shift = other.lane - course.lane;
      }
    }
    course.shift = static_cast<std::int16_t>(shift);
  }
}

}  // namespace

void plan_courses(City& city, const Route& route) {
  const std::vector<Leg> legs = legs_of(city, route);
  std::size_t end = city.courses.size();
  for (const Leg& leg : legs) end += city.edges[leg.edge].lanes.size();
  city.courses.resize(end);

  for (std::size_t i = legs.size(); i-- > 0;) {
    const Range lanes = city.edges[legs[i].edge].lanes;
    const auto next_first = static_cast<int>(end);
    end -= lanes.size();
    const std::span courses(city.courses.data() + end, lanes.size());
    for (int index = 0; index < lanes.size(); ++index) {
      const int lane = lanes.begin + index;
      Course& course = courses[index];
      course = {.lane = lane,
                .exit = legs[i].stop,
                .next = kNone,
                .reach = static_cast<float>(city.lanes[lanes.begin].length),
                .shift = 0,
                .end = Course::End::kDeadEnd,
                .allowed = (city.lanes[lane].classes & route.vehicle_class) != 0};
      if (legs[i].stop != kNone) {
        const Stop& stop = city.stops[legs[i].stop];
        course.reach = static_cast<float>(stop.end);
        if (lane != stop.lane) continue;
        course.end = Course::End::kStop;
        course.next = next_first + index;
        course.reach = city.courses[course.next].reach;
        course.allowed = true;
      } else if (course.allowed && i + 1 == legs.size()) {
        course.end = Course::End::kArrival;
      } else if (course.allowed) {
        connect(city, route, course, legs[i + 1].edge, next_first);
      }
    }
    point_to_best(city, courses);
  }
}

}  // namespace simgrad::traffic
