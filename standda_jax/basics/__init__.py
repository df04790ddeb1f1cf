"""What every folder may use: float64, argument checks, users' text, progress, safe writing."""
