"""Where a regression's points come from: along the model's paths, or from a measure."""
