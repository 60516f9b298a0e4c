"""Signs that the systems are too small for the law of large numbers, so that their halves show no bias."""

import numpy as np

from jaxmc._jax.tracing.function import functions_in
from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.assessment import Assessment, jobs_of
from jaxmc._particles.design import Design, power_of_two
from jaxmc._particles.methods.cost import counted_cost
from jaxmc._particles.planning.forecast import most_particles
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.running.features import survey
from jaxmc._particles.running.final_states import FinalCloud
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem import policy
from jaxmc._problem.questions import Stationary

_COMPARED, _COMPONENTS, _PLACES = 1024, 16, 17
"""Systems are compared by so many particles, in so many components, at so many quantiles. Cost only."""


def _feeds_back(now: Assessment) -> bool:
    equation = now.runs.problem.equation
    dynamics = (equation.drift, equation.diffusion, equation.common_diffusion, equation.events)
    return any(one.reads("m") for one in functions_in(dynamics))


def _if_affordable(now: Assessment, particles: int) -> Design | None:
    """The design with systems of this size, unless that is too much to spend on a suspicion."""
    problem, design = now.runs.problem, now.design.with_particles(particles)
    if particles > most_particles(problem):
        return None
    design = design.replace(replicates=policy.FEWEST_REPLICATES)
    cost = sum(counted_cost(job.plan, problem.pairs(job.plan)) for job in jobs_of(problem, design))
    return design if cost * design.replicates <= policy.MOST_ON_SUSPICION else None


def _draws_for_one(now: Assessment) -> float:
    """How many starts hold one particle, in effect, of the rarest part that dominates a feature.

    That is E c² / (E c)² for the feature's departures c, as in Kish's effective sample size.
    """
    problem, final = now.runs.problem, now.runs.tallies[now.design.hierarchy[0]].final
    equation, width = problem.equation, final.states.shape[1]
    later = np.resize(final.states, (policy.FEWEST_PARTICLES, width))
    mean, square, later = (np.asarray(one, float) for one in survey(problem, now.design.sampler, later))
    # What has become common by the horizon did not rest on the few that started so.
    counts = (mean > 0) & ((later >= square / mean / 2).mean(0) <= policy.RARE)
    counts[:width] = mean[:width] > 0
    observed = slice(width, width + equation.traits.observed.size)
    counts[observed] &= mean[observed] > policy.SLIGHT_SHARE * now.runs.allowed.min()
    return float((square / mean**2)[counts].max(initial=1.0))


def start_is_rare(now: Assessment, pilots: Pilots) -> Finding | None:
    """A survey of the initial law finds a part that matters, and that the sampler does not favour."""
    equation, design = now.runs.problem.equation, now.design
    favoured = SAMPLERS[design.sampler].favours_rare or not equation.has_rare_starts
    if favoured and not equation.initial.hides_rare_parts:
        return None
    if (label := ("starts", design.sampler)) not in pilots.seen:
        pilots.seen[label] = _draws_for_one(now)
    draws = pilots.seen[label]
    # Without feedback it is enough that the systems hold some between them.
    needed = power_of_two(
        policy.FEWEST_OF_A_PART * draws / (1 if _feeds_back(now) else policy.FEWEST_REPLICATES)
    )
    if design.base >= needed:
        return None
    symptom = (
        f"about one start in {draws:.1g} is unlike the rest, too few for systems of {design.base} particles"
    )
    return Finding(symptom, _if_affordable(now, needed))


def _scatter(clouds: list[FinalCloud]) -> np.ndarray:
    """By component, ∫ sd F(x) dx over the systems' distribution functions F; or 0 if chance explains it."""
    stride = -(-clouds[0].states.shape[1] // _COMPONENTS)
    count = min(_COMPARED, *(len(one.masses) for one in clouds))
    states = np.array([one.states[:count, ::stride] for one in clouds])
    masses = np.array([one.masses[:count] / one.masses[:count].sum() for one in clouds])
    pooled = np.sort(states.reshape(-1, states.shape[-1]), 0)
    places = pooled[np.linspace(0.01 * len(pooled), 0.99 * len(pooled), _PLACES).astype(int)]
    shares = np.array([np.einsum("sn,snd->sd", masses, states <= place) for place in places[:-1]])
    chance = shares.mean(1) * (1 - shares.mean(1)) * np.square(masses).sum(1).mean()
    excess = shares.var(1, ddof=1) - chance
    stands_out = (excess > np.maximum(policy.SCATTERED**2, policy.SURELY * chance)).any(0)
    scatter = (np.sqrt(np.maximum(excess, 0)) * np.diff(places, axis=0)).sum(0)
    rounded = scatter < policy.SCATTER_OF_ROUNDING * np.finfo(float_type()).eps * np.abs(places).max(0)
    return np.where(stands_out & ~rounded, scatter, 0)


def systems_scatter(now: Assessment, pilots: Pilots) -> Finding | None:
    """The systems end in different laws, and larger ones have not been seen to end closer together.

    Their scatter should fall as N^-½, and passes at half that rate. Feedback that amplifies their noise
    until it saturates, as from an unstable state, leaves the same scatter at every N.
    """
    problem, design = now.runs.problem, now.design
    if problem.ensemble.is_random or isinstance(problem.question, Stationary) or not _feeds_back(now):
        return None
    scatter = _scatter(now.runs.tallies[design.hierarchy[0]].clouds)
    seen = pilots.seen.setdefault("scatters", {})
    allowed = [old * (size / design.base) ** 0.25 for size, old in seen.items() if size < design.base]
    seen[design.base] = scatter
    if (scatter <= np.max([0 * scatter, *allowed], 0)).all():
        return None
    growth = 4 if problem.pairs(design.hierarchy[0].plan) else 8
    symptom = (
        f"systems of {design.base} particles end in different laws, as the feedback amplifies their noise"
    )
    return Finding(symptom, _if_affordable(now, growth * design.base))
