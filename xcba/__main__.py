"""``python -m xcba``."""

from xcba.cli import main

raise SystemExit(main())
