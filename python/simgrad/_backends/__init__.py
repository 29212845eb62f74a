"""One back end for each way to write a model. None imports another."""
