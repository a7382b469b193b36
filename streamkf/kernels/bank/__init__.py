"""The bank: interacting Kalman filters that weigh what may be going on, for one block of the model."""
