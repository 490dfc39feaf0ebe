from superlearner._extras import MissingExtraError, require
from superlearner._version import __version__
