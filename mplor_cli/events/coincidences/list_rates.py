"""What the counts of a list of coincidences say of its singles, which it does not hold.

A delayed row *links* two groups that had nothing to do with each other. Had they come at the same time, they would have
been one group. So the links on the doubles measure how often an unrelated single spoils an event.
"""

import math
from collections.abc import Mapping

#: The counts that grow, for each double, in proportion to the rate.
GROWING_WITH_RATE = ("links_on_doubles", "delayed_rows_on_doubles", "chance_links_on_doubles")
#: The formulas are not trusted with more unrelated singles than this beside an event.
_MOST_UNRELATED = 2.0
#: The share of chance matches is capped at this. Far below it, it draws a warning.
_MOST_CHANCE = 0.5
#: With fewer delayed singles in prompt groups, the rate of singles would be off by over 20%.
_LEAST_FOR_RATE = 25


def is_list(counts: Mapping[str, int]) -> bool:
    """Whether a record's counts are those of a list of coincidences, whose rows were joined."""
    return "prompt_rows" in counts


def _true_count(counts: Mapping[str, int], name: str) -> int:
    """A count of links or rows on the doubles, less those that only share a crystal with them by chance."""
    return max(counts.get(name, 0) - counts.get("chance_links_on_doubles", 0), 0)


def unrelated_per_event(counts: Mapping[str, int]) -> float:
    """The mean number of unrelated arrivals that come near enough to an event to make a row with one of its singles."""
    doubles = max(counts.get("rows_in_doubles", 0), 1)
    return min(_true_count(counts, "links_on_doubles") / doubles, _MOST_UNRELATED)


def chance_share(counts: Mapping[str, int]) -> float:
    """The chance that a delayed row's single is taken for a prompt one, only because it was in the same crystal."""
    delayed_singles = max(2 * counts.get("delayed_rows", 0), 1)
    return min(counts.get("chance_matches", 0) / delayed_singles, _MOST_CHANCE)


def pile_up_factor(counts: Mapping[str, int], photons: int) -> float:
    """The real randoms of so many photons for each delayed event.

    A delayed event needs singles that are in no prompt row: two for a double, and one for a triple. A real random
    needs only that no further single joins it, as the prompt double within a delayed triple does too.
    """
    unrelated = unrelated_per_event(counts)
    # A link has a row for each of the double's singles that it makes a good pair with.
    rows_per_link = _true_count(counts, "delayed_rows_on_doubles") / max(_true_count(counts, "links_on_doubles"), 1)
    unrelated_per_single = unrelated * min(rows_per_link / 2, 1)
    stays_lone = math.exp(-unrelated_per_single) * (1 - chance_share(counts))
    return math.exp(-unrelated) / stays_lone**2 if photons == 2 else 1 / stays_lone


def recorded_singles(counts: Mapping[str, int]) -> float:
    """The singles that the scanner recorded. For a list they are estimated, if its delayed rows are enough for that.

    The singles of the delayed rows are a fair sample of all. So they show the share that is in the prompt rows.
    """
    in_prompts = counts.get("delayed_singles_in_prompts", 0) - counts.get("chance_matches", 0)
    if counts.get("lone") or in_prompts < _LEAST_FOR_RATE:
        return counts["singles"]
    return counts["singles"] * 2 * counts["delayed_rows"] / in_prompts
