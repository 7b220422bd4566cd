#!/bin/sh
# The first container to start writes the token. A mounted secret, or RZF_TOKEN, is left as it is.
set -e
[ -n "$RZF_TOKEN" ] || [ -e "$RZF_TOKEN_FILE" ] || bsnode token "$RZF_TOKEN_FILE"
exec "$@"
