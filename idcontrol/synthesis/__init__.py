"""From a posterior and an objective to a controller."""
