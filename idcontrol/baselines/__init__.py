"""Other controllers to compare an identified MPC with."""
