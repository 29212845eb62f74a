import sys

from simgrad._cli import main

sys.exit(main())
