from dcr_cli.main import main

raise SystemExit(main())
