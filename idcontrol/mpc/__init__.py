"""Model predictive control: the objective, the cvxpy problem, its solvers and the controller."""
