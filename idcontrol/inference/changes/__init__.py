"""What a later log shows of a model: which pairs have changed, and how."""
