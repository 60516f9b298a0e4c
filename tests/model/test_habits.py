import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import Model, ModelError, Moments
from jaxmc._model.freezing import freeze

MODEL = Model(drift=lambda t, x, m, p: -p["rate"] * x, initial=1.0, horizon=1.0, params={"rate": 1.0})
GENERATOR = np.random.default_rng(0)
DRAWS = np.random.default_rng(1).normal(size=200)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": lambda key, p: np.random.randn()}, r"initial draws.*jax\.random\.normal\(key\)"),
        ({"initial": lambda key, p: stats.gamma(2).rvs()}, "a frozen SciPy distribution"),
        ({"initial": lambda key, p: np.random.rand() < 1e-9}, "one draw would serve all"),
        ({"initial": lambda key, p: GENERATOR.random() < 1e-9}, "one draw would serve all"),
        ({"drift": lambda t, x, m, p: np.random.default_rng().normal() * x}, "drift draws.*diffusion"),
        ({"observable": jnp.var}, "variance of one number.*statistic="),
        ({"observable": lambda x: x.std()}, "variance of one number"),
        ({"observable": jnp.median}, "quantile of one number.*solve_law"),
        ({"observable": lambda x: jnp.nanpercentile(x[1], 95), "initial": [0, 1]}, "quantile of one number"),
        (
            {"drift": lambda t, x, m, p: jax.pure_callback(np.sin, x, x)},
            'drift calls.*vmap_method="expand_dims"',
        ),
    ],
)
def test_a_habit_that_cannot_be_meant_is_refused_every_time(changes, message):
    for _ in range(2):
        with pytest.raises(ModelError, match=message):
            freeze(MODEL.replace(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, x, m, p: x.mean() - x}, r"drift takes the mean.*Moments"),
        ({"diffusion": lambda t, x, m, p: jnp.std(x)}, "diffusion takes the mean or the variance"),
        ({"interaction": Moments(lambda y, p: jnp.var(y))}, "Moments takes the mean or the variance"),
        ({"drift": lambda t, x, m, p: jnp.median(x) - x}, "drift takes a quantile.*Tail"),
        ({"observable": lambda x: {str(n): x**n for n in range(100)}}, "dict of 100 entries.*one array"),
        ({"initial": DRAWS}, r"200 components.*jaxmc\.Samples"),
        ({"params": {"rate": 1.0, "rtae": 2.0}}, r"Nothing reads params\['rtae'\]. Did you mean 'rate'"),
        ({"params": {"rate": 1.0, "Rate": 2.0}}, "Did you mean 'rate'"),
    ],
)
def test_a_doubtful_habit_is_warned_of_at_the_users_line(changes, message):
    with pytest.warns(UserWarning, match=message) as caught:
        freeze(MODEL.replace(**changes))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {"initial": lambda key, p: jax.random.normal(key)},
        {"drift": lambda t, x, m, p: np.random.default_rng(0).normal() * x},
        {"drift": lambda t, x, m, p: -jnp.sum(x**2) / 2},
        {"drift": lambda t, x, m, p: x.mean() - x, "initial": DRAWS, "observable": jnp.var},
        {"drift": lambda t, x, m, p: DRAWS * x, "initial": DRAWS},
        {"observable": jnp.mean, "interaction": Moments(lambda y, p: y.mean())},
        {"initial": np.ones(200)},
        {"initial": np.ones(3), "observable": jnp.median},
        {"drift": lambda t, x, m, p: jax.pure_callback(np.sin, t, t) * x},
        {"observable": lambda x: {str(n): x > n for n in range(100)}},
        {"params": {"rate": 1.0, "rate2": 2.0, "rate_x": 2.0, "noise": 3.0}},
    ],
)
def test_what_may_well_be_meant_passes_in_silence(changes):
    freeze(MODEL.replace(**changes))


def test_a_quantile_of_a_mean_is_refused():
    with pytest.raises(ModelError, match="statistic takes a quantile of one number"):
        freeze(MODEL, None, lambda mean: jnp.quantile(mean, 0.99))
