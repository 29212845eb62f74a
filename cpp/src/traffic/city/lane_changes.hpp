// Lane changes, after Erdmann, "SUMO's Lane-Changing Model". In order of rank, a driver changes
// to follow its route, to go faster, or to keep right. One who must change and finds no gap
// adapts its speed, and the follower on the other lane helps.
#pragma once

#include "traffic/city/street.hpp"

namespace simgrad::traffic {

void change_lanes(const Street& street);

}  // namespace simgrad::traffic
