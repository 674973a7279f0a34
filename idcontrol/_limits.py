"""The stated size limits. Beyond them idcontrol refuses before it takes the memory."""

from idcontrol.errors import LimitError

FILE_BYTES = 4 * 2**30
SAMPLES = 50_000_000
ORDER = 500
DELAY = 2_000
STATES = 4_000
PARAMETERS = 5_000
HORIZON = 2_000
DECISIONS = 5_000
RUNS = 100_000


def check_limit(what: str, value: float, limit: int, remedy: str) -> None:
    """Refuse a size above its limit, naming the remedy."""
    if value > limit:
        raise LimitError(f"{what} is {value:,.0f}, above the limit of {limit:,}. {remedy}")
