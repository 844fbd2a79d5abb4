"""What every run needs: the poller, the engine and the groups of jobs. It knows no feature."""
