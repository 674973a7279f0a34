"""The MPC of a nonlinear model: an extended Kalman filter, and a sequence of QPs about the planned trajectory."""
