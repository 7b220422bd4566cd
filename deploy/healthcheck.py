"""The containers' health check. Importing urllib would triple its cost, in every container."""

import os
import socket
import sys

with socket.create_connection(("127.0.0.1", int(os.environ["HEALTH_PORT"])), timeout=4) as server:
    server.sendall(b"GET /health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
    sys.exit(b" 200 " not in server.makefile("rb").readline())
