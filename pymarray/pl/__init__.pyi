from ._distributions import histogram as histogram
from ._distributions import mixture as mixture
from ._genes import core as core
from ._genes import ma as ma
from ._genes import spread as spread
from ._genes import volcano as volcano
