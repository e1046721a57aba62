"""From a run's folder, a zip or a file of weights to a policy."""
