"""From one record to a tuned controller, with no plant model given."""
