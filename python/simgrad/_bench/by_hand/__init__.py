"""The rivals of `simgrad bench models`: the same models, written by hand for speed."""
