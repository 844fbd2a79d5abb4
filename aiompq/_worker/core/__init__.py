"""What every worker needs to run jobs. It knows no feature."""
