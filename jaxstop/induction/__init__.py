"""Learn a policy by backward induction."""
