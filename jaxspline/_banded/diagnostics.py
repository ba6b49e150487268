"""What the two sweeps say at each site: residuals, leverages, derivatives and the likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._banded.arithmetic import total
from jaxspline._banded.factor import Factor
from jaxspline._banded.sweeps import Meeting, sweep
from jaxspline._banded.system import Schedule, System


class Influence(NamedTuple):
    """The part that does not depend on y. a is the leverage."""

    leverage: Array
    spare_weight: Array  # w (1 - a)
    surprise_weight: Any = None  # 1 / variance of y, predicted from the sites to its left
    log_growth: Any = None  # of the determinant, in the interval to the right
    left_weights: Any = None  # of the factor of the data so far


class Response(NamedTuple):
    """The part that is linear in y. r is the residual."""

    residual_force: Array  # w r
    surprise_force: Any = None  # the error of that prediction, times its weight
    derivatives: Any = None  # orders 0 to 2m - 1, just right of the site


def diagnoser(
    system: System, order: int, schedule: Schedule, *, likelihood: bool, curve: bool
) -> Callable[[Array], tuple[Response, Influence]]:
    """The map from the forces w y to the diagnostics. The flags ask for the optional ones."""

    def read(meeting: Meeting) -> tuple[Response, Influence]:
        site, (posterior, leftover) = meeting.site, meeting.posterior()
        influence = Influence(site.weight * posterior.variance(), leftover.weight)
        response = Response(leftover.force)
        if likelihood:
            seen, surprise = meeting.left.observe(site.weight, site.force)
            _, bends = seen.advance(*meeting.interval, order)
            log_growth = total([jnp.log1p(bend.growth) for bend in bends])
            influence = Influence(*influence[:2], surprise.weight, log_growth, seen.weights)
            response = response._replace(surprise_force=surprise.force)
        if curve:
            response = response._replace(derivatives=_derivatives(meeting, posterior))
        return response, influence

    def diagnose(force: Array) -> tuple[Response, Influence]:
        return sweep(system, force, order, schedule, read)

    if schedule is not Schedule.SHARED:
        return diagnose
    # A linear map is its own linearisation, which JAX builds by running all the rest now, once.
    _, respond, influence = jax.linearize(diagnose, jnp.zeros_like(system.gaps), has_aux=True)
    return lambda force: (respond(force), influence)


def _derivatives(meeting: Meeting, posterior: Factor) -> tuple[Array, ...]:
    """The higher half are the pull of the data to the right, so nothing is differenced."""
    state = posterior.state()
    pulls = reversed(meeting.right.gradient(state))
    return (
        *state,
        *((-1) ** (k + 1) * meeting.interval.compliance * pull for k, pull in enumerate(pulls)),
    )
