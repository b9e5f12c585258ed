"""Samplers for the Bernoulli-Gaussian model."""
