"""The version of AMICI that is installed."""

import re
from importlib import metadata

VERSION = tuple(map(int, re.findall(r"\d+", metadata.version("amici"))[:3]))
