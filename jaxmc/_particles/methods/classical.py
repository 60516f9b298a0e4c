"""The classical particle system: N particles, each of which moves under the empirical measure of all.

With Euler's scheme, for i = 1, ..., N,

    X^i_{k+1} = X^i_k + b(t_k, X^i_k, μ_k) h + σ(t_k, X^i_k, μ_k) ΔW^i_k,    μ_k = (1/N) Σ_j δ(X^j_k).

A scheme with a second stage takes it at t_{k+1}, under the measure of the states that the first predicted.
"""

from jaxtyping import Array

from jaxmc._model.interactions.summary import Summary
from jaxmc._particles.methods.clouds import Clouds
from jaxmc._particles.methods.ensemble import Ensemble, State, Workspace
from jaxmc._particles.methods.outcome import Outcome
from jaxmc._particles.scheme import loops

_CLOUD = _LEVEL = 0
"""The system is a single cloud, on a single level."""


def run_classical(clouds: Clouds, workspace: Workspace | None = None) -> Outcome:
    """One run of the system. `measure` holds the summaries of μ_k that the interactions need."""
    ensemble, steps = Ensemble(clouds), clouds.finest_steps

    def advance(k: Array, carry: tuple[State, list[Summary]]) -> tuple[State, list[Summary]]:
        state, measure = carry
        for stage in clouds.stepper.stages:
            law = clouds.law(measure, k + stage)
            if stage == 0:
                state = ensemble.record(state, _CLOUD, k, law)
            state, measure = ensemble.move(state, _CLOUD, k, stage, law)
        return ensemble.with_peaks(state, measure, _LEVEL, k), measure

    state, measure = loops.march(steps, advance, ensemble.start(ensemble.empty(workspace), _CLOUD))
    return ensemble.finish(state, clouds.law(measure, steps))
