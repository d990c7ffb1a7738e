"""A model and a contract joined into the Markov process that the algorithms see."""
