"""Models that are written in C++."""
