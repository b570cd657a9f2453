"""PyPSA networks, without PyPSA."""
