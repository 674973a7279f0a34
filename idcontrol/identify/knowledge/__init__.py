"""What the engineer knows of a plant, and how it binds a model."""
