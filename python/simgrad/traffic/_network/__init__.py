"""Roads, junctions, vehicle classes, demand and routes."""
