from bsnode.cli import main

raise SystemExit(main())
