"""The orchestrator's REST API and dashboard."""
