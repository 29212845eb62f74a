"""What a model is to the rest of simgrad: parameters, modes, simulations and problems."""
