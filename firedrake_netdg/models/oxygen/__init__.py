"""Oxygen, from the blood into the tissue."""
