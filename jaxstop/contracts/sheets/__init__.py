"""Term sheets: the clauses that users write, and the modes and actions that they compile to."""
