"""How far each tracer's total activity can be trusted, from the counts of the classes that it was solved from."""

from typing import NamedTuple

import numpy as np


class TotalErrors(NamedTuple):
    """Relative errors of the total activities. Each array has a value for each tracer."""

    noise: np.ndarray  # one standard deviation, from the counts and their randoms
    excess: np.ndarray  # by how much the image exceeds what the counts allow, as the closures show it
    excess_noise: np.ndarray  # one standard deviation of that, from the closures' simulation


def noise_factor(activity: np.ndarray, sensitivity: np.ndarray) -> float:
    """The relative noise of an image's total over that of its counts. It is one if all of it is seen equally well.

    An event from where the scanner sees little stands for many decays, so a few such events carry much of the total.
    """
    seen = sensitivity > 0
    activity = np.maximum(activity[seen], 0).astype(np.float64)
    sensitivity = sensitivity[seen]
    if not activity.any():
        return 1.0
    variance_of_total = (activity / sensitivity).sum()
    counts = (activity * sensitivity).sum()
    return float(np.sqrt(variance_of_total * counts) / activity.sum())


def total_errors(events: np.ndarray, noise: np.ndarray, closure: np.ndarray, closure_noise: np.ndarray) -> TotalErrors:
    """Carry each class's errors over to the tracers.

    `events` is (classes, tracers): the events that each image gives in each class. The others have a value for each
    class: the relative noise of its true events, its predicted counts over the measured ones, and the noise of that.
    A tracer that is the small remainder of its class gets that class's errors, and the other tracers', magnified.
    """
    events = np.maximum(events, 0) + np.eye(len(events))  # an empty image counts as one event
    shares = events / events.sum(axis=1, keepdims=True)
    unmixing = np.linalg.pinv(shares)  # (tracers, classes): from relative changes of the counts to those of the images
    needed = unmixing @ (1 / np.maximum(closure, 1e-3))  # the factors on the images that would give the counts
    return TotalErrors(
        noise=np.sqrt(unmixing**2 @ noise**2),
        excess=1 / np.maximum(needed, 0.01) - 1,
        excess_noise=np.sqrt(unmixing**2 @ closure_noise**2),
    )
