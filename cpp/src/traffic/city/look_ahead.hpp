// Each driver looks along its way as far as it needs to stop, and names its obstacles.
#pragma once

#include <vector>

#include "traffic/city/junctions.hpp"

namespace simgrad::traffic {

class LookAhead {
 public:
  /// With `smooth_signals`, the next signal is left to the kernel, which weighs it by how red it
  /// is.
  LookAhead(const City& city, bool smooth_signals)
      : junctions_(city), smooth_signals_(smooth_signals) {}

  void run(const Street& street);

 private:
  struct Sight {
    double room;
    double horizon;
  };

  void scan(const Street& street, Outlook& outlook, double horizon);
  /// Each returns false if the vehicle stops there, so that nothing beyond matters.
  bool pass_line(const Street& street, Outlook& outlook, const Course* course, double distance);
  bool pass_signal(const Street& street, Outlook& outlook, int connection, double distance) const;
  bool approach_yield(const Street& street, Outlook& outlook, int connection, double distance,
                      bool slows);

  Junctions junctions_;
  std::vector<Sight> sights_;
  std::vector<Yield> yields_;
  bool smooth_signals_;
};

}  // namespace simgrad::traffic
