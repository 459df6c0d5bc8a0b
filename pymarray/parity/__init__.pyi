from .harness import check as check
from .objects import from_r as from_r
from .objects import to_r as to_r
