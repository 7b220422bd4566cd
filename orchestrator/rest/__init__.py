"""The server behind `rzf serve`: a REST API and a dashboard. docs/rest.md describes the routes.

    app              builds the FastAPI application from the routers below
    manager          holds the runs that are on the server's daemons, and finds stored ones
    run_routes       creates, steps and reads runs
    input_routes     takes uploads, and new symbols, CSI or statistics for an open run
    frontier_routes  searches frontiers in the background
    dashboard        serves the page in `static/`, and streams the views that it draws
    metrics          reports the runs to Prometheus

Users see a route's function in `/openapi.json`: its name is part of the operation's id, and its
docstring is the description. So keep those names, and write those docstrings for a client.
"""
