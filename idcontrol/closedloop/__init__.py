"""Plants, closed-loop simulation and analysis, scenarios, comparison and design."""
