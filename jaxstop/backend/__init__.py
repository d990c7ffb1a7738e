"""All that is tuned to XLA or to a device. Nothing here changes a result beyond rounding."""
