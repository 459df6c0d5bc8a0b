from ._fan import fan as fan
from ._huang import huang as huang
from ._kepler import kepler as kepler
from ._spike_in import spike_in as spike_in
from ._wang import wang as wang
