"""The demand that a fit changes, the scenario around it, and its runs."""
