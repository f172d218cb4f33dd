"""The code behind libmm's tools: a package for each, and here what they share."""

import os
import sys

# Any Python has to be able to read this file.
if sys.hexversion < 0x03090000:
    _tool, _version = os.path.basename(sys.argv[0]), sys.version.split()[0]
    sys.exit("%s: this needs Python 3.9 or later, and %s is %s" % (_tool, sys.executable, _version))
