"""The benchmarks by name. A numbered table, figure or section is one of Andelfinger's paper."""

# Each has its function and its summary. The function is imported only when it runs, so that the
# command starts quickly.
BENCHMARKS = {
    "cellular": ("fidelity:cellular", "Table 1: the smooth cellular model's error."),
    "sir-fidelity": ("fidelity:epidemic", "Figure 4: agents in the wrong state."),
    "sir-overhead": ("cost:epidemic", "Sections 5.2, 5.5: a gradient's cost in the epidemic."),
    "sir-calibration": ("searches:calibration", "Figure 5: calibrating the epidemic."),
    "single-road": ("cost:single_road", "Figures 6, 7: the single road's gradient."),
    "grid-scale": ("cost:grid", "Figure 8: a gradient's cost, up to a million vehicles."),
    "grid-fidelity": ("fidelity:grid", "Figure 9: one vehicle's ride, smooth and exact."),
    "grid": ("searches:grid", "Figures 10, 11: timing signals, at periods of 20 and 40 s."),
    "grid-large": ("searches:large_grid", "Figure 12: the same on four times the grid."),
    "grid-delay": ("searches:grid_delay", "Figure 13: the same for the least delay."),
    "neural-signals": ("searches:neural", "Figure 14: training a network that sets signals."),
    "grid-combined": ("searches:combined", "Figure 15: Adam and CNE, alone and in turns."),
    "sparsity": ("searches:sparsity", "Section 5.5: searching with a branch threshold."),
    "network-seir": ("network_seir:study", "A model in Python against JAX and torch."),
    "growth": ("agenttorch:growth", "AgentTorch: cells learn to grow a shape."),
    "seirm": ("agenttorch:vaccination", "AgentTorch: should a second dose be delayed?"),
    "seirm-scale": ("agenttorch:scale", "AgentTorch: a gradient for 1.5 million agents."),
    "opinion": ("agenttorch:opinion", "AgentTorch: consumers learn how far to follow."),
    "coverage": ("calibration:coverage", "Do a calibration's intervals hold the truth?"),
    "calibration": ("calibration:against_cma", "Calibrating 51 parameters, against CMA-ES."),
    "san": ("san:speed", "A million gradients of an activity network, against JAX."),
    "ambulance": ("ambulance:study", "An event list's gradient: by hand, eager, in C++."),
    "simopt": ("san:solvers", "SimOpt's activity network, against its own solvers."),
    "rare": ("rare:study", "Finding rare outcomes, against plain Monte Carlo."),
    "structure": ("structure:study", "Searching structures, with and without a metamodel."),
    "scaling": ("scaling:study", "Jobs of ten times the size, and two workers of Dask."),
    "trust": ("trust:study", "Gradients, their intervals and searches, against known answers."),
    "kernel": ("kernel:study", "The traffic kernels against a tape, scalars and one thread."),
}
