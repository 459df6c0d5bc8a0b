from . import datasets as datasets
from . import get as get
from . import parity as parity
from . import pl as pl
from . import pp as pp
from . import simulate as simulate
from . import tl as tl
from .analysis import analyze as analyze
from .data.build import from_channels as from_channels
from .data.build import from_intensities as from_intensities
from .data.build import from_log_ratios as from_log_ratios
from .io import read as read
from .messages import PymarrayError as PymarrayError
from .messages import PymarrayWarning as PymarrayWarning
from .reporting import report as report

__version__: str
