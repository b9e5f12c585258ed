"""One file a method: prepare, choose the penalty, solve, wrap. Internal."""
