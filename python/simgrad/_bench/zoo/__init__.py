"""Models whose true gradients are known, on which estimators and searches are measured."""
