"""What the daemon's and the orchestrator's servers share: guards, errors, logs and start-up."""
