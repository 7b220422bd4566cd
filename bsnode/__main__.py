"""Makes `python -m bsnode` the same as the `bsnode` command."""

from bsnode.cli import main

raise SystemExit(main())
