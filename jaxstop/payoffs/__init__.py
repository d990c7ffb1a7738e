"""What exercise pays, as a function of the time and the prices."""
