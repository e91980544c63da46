from .episodes import Outcome as Outcome
from .observing import OF_EACH as OF_EACH
from .observing import OF_ITSELF as OF_ITSELF
from .observing import features as features
from .offers import as_algorithm as as_algorithm
from .offers import greedy as greedy
from .parallel import parallel_env as parallel_env
