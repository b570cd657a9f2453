"""Power grid expansion planning under uncertainty, over MPI, with a proven gap."""
