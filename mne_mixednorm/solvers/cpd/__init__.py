"""Canonical polyadic decomposition of channels × samples × spikes."""
