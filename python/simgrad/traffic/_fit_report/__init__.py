"""Says how well a demand fits, in text, JSON and HTML."""
