from bigreg.cli import main

raise SystemExit(main())
