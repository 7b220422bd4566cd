"""The containers' health check: exit with 0 if `/health` on HEALTH_PORT answers with 200.

It writes the request by hand. Importing urllib would triple its cost, in every container.
"""

import os
import socket
import sys

port = int(os.environ["HEALTH_PORT"])
with socket.create_connection(("127.0.0.1", port), timeout=4) as server:
    server.sendall(b"GET /health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
    status_line = server.makefile("rb").readline()

if b" 200 " not in status_line:
    sys.exit(1)
