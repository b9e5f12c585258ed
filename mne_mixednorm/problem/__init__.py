"""MNE objects to arrays, and back. Internal."""
