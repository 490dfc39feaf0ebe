from superlearner._extras import MissingExtraError, require
from superlearner._version import __version__
from superlearner._atomic import atomic_write
