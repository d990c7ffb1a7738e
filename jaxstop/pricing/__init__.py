"""The verbs, and the choice of a method."""
