"""What the plausible plants say of each pair of an input and an output."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.inference.posterior.sampling import SMALL
from idcontrol.inference.search.plants import CERTAIN, PlausiblePlants, centre_and_spread

CLEAR, UNCERTAIN, ABSENT = "clear", "uncertain", "absent"

_NEGLIGIBLE = 0.01  # of the output's main response at the same time


def judge_pairs(plants: PlausiblePlants, evident: Array, response_time: int) -> Array:
    """A pair is clear if its response is surely not zero, absent if it is surely small, and otherwise uncertain.

    Only inputs marked `evident` can be clear: a joint model has a response for every input, and some show by chance.
    """
    steps = min(3 * response_time + 10, len(plants.typical_steps))
    responses = plants.step_responses(steps) * plants.training.u_scale
    centre, spread = centre_and_spread(responses)
    size = np.abs(centre)
    # A ramp dwarfs any response that settles, so the two are compared while that one takes place.
    main = np.maximum.accumulate(size.max(axis=2), axis=0)[
        np.clip(np.arange(steps), min(response_time, steps - 1), None)
    ]
    # The end of a long ramp is never sure, so it is enough to be sure of a fair share of the output's own variation.
    telling = np.minimum(size.max(axis=0), plants.training.y_scale[:, None]) / 4
    # Models that differ in the size of a response spread the plants widely, even if none of them is near zero.
    unanimous = (responses * np.sign(centre)).min(axis=0) > size / CERTAIN
    sure = ((size > CERTAIN * spread) | unanimous) & (size > telling) & (size > _NEGLIGIBLE * main[..., None])
    small = (size + 2 * spread).max(axis=0) <= SMALL * main[-1][:, None]
    verdicts = np.where(sure.any(axis=0) & evident, CLEAR, np.where(small, ABSENT, UNCERTAIN)).astype(object)
    for place, pair in plants.training.pairs.items():
        verdicts[place] = CLEAR if pair.acts else ABSENT if pair.absent else verdicts[place]
    return verdicts
