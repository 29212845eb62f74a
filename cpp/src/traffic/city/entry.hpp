// How vehicles get on the road: when they are due, in the lane they ask for, at the first safe gap.
#pragma once

#include "traffic/city/street.hpp"

namespace simgrad::traffic {

/// Queues the departures that are due, and lets in those that fit.
void admit_departures(const Street& street, Router& router);

/// Puts an off-road vehicle on a course if that is safe. With `may_slow`, `speed` is only a wish.
bool try_enter(const Street& street, Slot slot, const Course* course, double place, double speed,
               bool may_slow);

/// Of the permitted lanes beside a course, the one with the most room at its start.
const Course* emptiest_course(const Street& street, const Course* course);

/// The mean speed of a lane's vehicles, or its limit if there are none.
double mean_speed(const Street& street, int lane);

}  // namespace simgrad::traffic
