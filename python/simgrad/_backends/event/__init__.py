"""Event models: plain Python on numbers that carry derivatives."""
