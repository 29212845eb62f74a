"""Signal programs, and a class for each kind of controller that runs one."""
