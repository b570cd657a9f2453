"""Steps that turn one case into another."""
