"""Everything that knows SUMO's files and programs."""
