"""What both engines share: the controlled Markov process, and the Bellman step on it."""
