"""Noise and difference steps, found from the response, and the derivatives that rest on them."""
