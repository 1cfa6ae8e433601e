"""Models of the Hessian, besides the sketch."""
