"""A model and a contract joined into the Markov chain that the algorithms see."""
