"""The conversion layer: every model form, each realized as an `InnovationModel`."""
