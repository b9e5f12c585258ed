"""Rules that choose a penalty, on plain arrays. Internal."""
