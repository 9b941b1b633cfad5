import sys

from parnch.cli.main import main

sys.exit(main())
