"""The search loop, and the methods that are steps in it. They know problems, and no model."""
