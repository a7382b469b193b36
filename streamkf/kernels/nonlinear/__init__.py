"""A nonlinear model: each sample's linearisation, and its way into the bank."""
