"""What the counts of a list of coincidences say of its singles, which it does not hold.

A delayed row *links* two groups that had nothing to do with each other. Had they come at the same time, they would have
been one group. So the links on the doubles measure how often an unrelated single spoils an event.
"""

import math
from collections.abc import Mapping

#: The counts that grow, for each double, in proportion to the rate.
GROWING_WITH_RATE = ("linked_doubles", "linked_singles_of_doubles", "chance_links_on_doubles")
#: The formulas are not trusted if more of the doubles have a link.
_MOST_LINKED_SHARE = 0.8
#: The share of chance matches is capped at this. Far below it, it draws a warning.
_MOST_CHANCE = 0.5
#: With fewer delayed singles in prompt groups, the rate of singles would be off by over 20%.
_LEAST_FOR_RATE = 25


def is_list(counts: Mapping[str, int]) -> bool:
    """Whether a record's counts are those of a list of coincidences, whose rows were joined."""
    return "prompt_rows" in counts


def _mean_links(counts: Mapping[str, int], name: str, parts: int) -> float:
    """The mean number of links on a double, or on each of its two `parts`, from a count of those that have any."""
    doubles = max(counts.get("rows_in_doubles", 0), 1)
    linked_share = min(counts.get(name, 0) / (parts * doubles), _MOST_LINKED_SHARE)
    by_chance = counts.get("chance_links_on_doubles", 0) / (parts * doubles)
    return max(-math.log1p(-linked_share) - by_chance, 0.0)


def unrelated_per_event(counts: Mapping[str, int]) -> float:
    """The mean number of unrelated arrivals that come near enough to an event to make a row with one of its singles."""
    return _mean_links(counts, "linked_doubles", parts=1)


def chance_share(counts: Mapping[str, int]) -> float:
    """The chance that a delayed row's single is taken for a prompt one, only because it was in the same crystal."""
    lone_singles = max(2 * counts.get("delayed_rows", 0) - counts.get("delayed_singles_in_prompts", 0), 1)
    return min(counts.get("chance_matches", 0) / lone_singles, _MOST_CHANCE)


def pile_up_factor(counts: Mapping[str, int], photons: int) -> float:
    """The real randoms of so many photons for each delayed event.

    A real random is lost if a further single joins it. A delayed event is lost if one joins any of its parts, at its
    own time or through a delayed window. Of a part's two delayed windows only one adds to that, since the other lies
    where the event's other part is.
    """
    per_event = unrelated_per_event(counts)
    per_single = _mean_links(counts, "linked_singles_of_doubles", parts=2)
    single_stays = math.exp(-1.5 * per_single) * (1 - chance_share(counts))
    if photons == 2:
        return math.exp(-per_event) / single_stays**2
    if counts.get("triples_from_larger_groups"):  # a further single then loses neither
        return 1.0
    by_chance = counts.get("chance_links_on_doubles", 0) / max(counts.get("rows_in_doubles", 0), 1)
    # Each row of the link is given to the first prompt on its crystal, which may be another by chance.
    wrongly_linked = chance_share(counts) / 2 * (2 * per_single / per_event if per_event else 1.0)
    return math.exp(per_event / 2 + by_chance + wrongly_linked) / single_stays


def _delayed_singles_in_prompts(counts: Mapping[str, int]) -> int:
    return counts.get("delayed_singles_in_prompts", 0) - counts.get("chance_matches", 0)


def shows_singles(counts: Mapping[str, int]) -> bool:
    """Whether a record's counts give the number of singles. Those of a list with few delayed rows do not."""
    return not is_list(counts) or bool(counts.get("lone")) or _delayed_singles_in_prompts(counts) >= _LEAST_FOR_RATE


def recorded_singles(counts: Mapping[str, int]) -> float:
    """The singles that the scanner recorded. For a list they are estimated, if its delayed rows are enough for that.

    The singles of the delayed rows are a fair sample of all. So they show the share that is in the prompt rows.
    """
    if not is_list(counts) or counts.get("lone") or not shows_singles(counts):
        return counts["singles"]
    return counts["singles"] * 2 * counts["delayed_rows"] / _delayed_singles_in_prompts(counts)
