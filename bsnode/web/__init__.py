"""What the daemon's and the orchestrator's HTTP servers have in common.

`flags` declares their command-line flags. `server` acts on those: it listens, sets up `logs`, and
serves an app with uvicorn. Each app starts from `base_app`, which has the error responses, the
health check and the metrics, and which puts `guard` in front of every route.
`stalls` lets a client tell a slow network from a slow server.
"""
