"""Particles in a flow."""
