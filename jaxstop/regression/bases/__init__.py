"""The functions of the features on which continuation values are projected."""
