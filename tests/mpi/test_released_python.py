"""Programs written against release 0.2.0. They import only public names, and passed on that release."""

from dataclasses import dataclass

import numpy as np
import pytest
from released import V2, csv_header, read_json

import dpdm_mpi
from dpdm_mpi import AUTO, InputError, Method, Node, estimators, parameter

pytestmark = pytest.mark.mpi

ROWS = V2 / "rows.svm"


def towards(target):
    return lambda x: x - target


def test_a_loaded_problem_a_callback_and_a_result():
    problem = dpdm_mpi.load(V2 / "rows.csv", label="bought", columns=["age", "income"], missing="fill")
    assert (problem.dim, list(problem.names)) == (2, ["age", "income"])
    assert "rows.csv" in problem.title and any("fill" in note for note in problem.notes)
    seen = []
    result = dpdm_mpi.solve(problem, method="dpdm-edge", tol=1e-4, callback=seen.append)
    problem.close()
    assert isinstance(result, dpdm_mpi.Result)
    assert result.success and result.status == "converged" and "converged" in result.message
    assert seen[-1].nit == result.nit == result.summary["iterations"]
    np.testing.assert_allclose(seen[-1].x, result.local_x, rtol=1e-12)
    np.testing.assert_allclose(result.x, result.local_x, atol=1e-2)
    for column in csv_header(V2 / "dpdm/history.csv"):
        assert result.history[column].shape == (result.nit + 1,)
    stored = read_json(V2 / "dpdm-edge/summary.json")
    assert stored.keys() - result.summary.keys() <= {"command", "identity"}  # These need a run folder.


@pytest.mark.mpi(min_size=2)
def test_the_results_of_compare_and_tune():
    problem = dpdm_mpi.load(ROWS)
    (row,) = dpdm_mpi.compare(problem, ["nids:label=mine"], tol=1e-2)
    assert (row.label, row.method, row.converged) == ("mine", "nids", True)
    columns = set(csv_header(V2 / "comparison/comparison.csv")) - {"reconstructed"}
    assert [column for column in columns if not hasattr(row, column)] == []
    tuned = dpdm_mpi.tune(problem, "nids", tol=1e-2, budget=2)
    assert tuned.success and isinstance(tuned.method, Method) and len(tuned.trials) == 2
    assert tuned.best.status == tuned.start.status == "converged" and tuned.best.cost <= tuned.start.cost


@pytest.mark.parametrize("name", ["hess", "hessp", "l1", "bounds", "prox", "weights"])
def test_the_keywords_of_a_users_objective(name):
    value, expected = {
        "hess": (lambda x: np.eye(2), 1),
        "hessp": (lambda x, d: d, 1),
        "l1": (100, 0),
        "bounds": ((None, 0.5), 0.5),
        "prox": (lambda v, step: np.minimum(v, 0.25), 0.25),
        "weights": ("laplacian", 1),
    }[name]
    result = dpdm_mpi.solve(towards(1), np.zeros(2), tol=1e-6, **{name: value})
    assert result.success and result.x == pytest.approx(expected, abs=1e-4)


def test_every_flag_is_still_a_keyword():
    """A known keyword is refused for its value, which is not how an unknown one is refused."""

    def refusal(keyword):
        with pytest.raises(InputError) as refused:
            dpdm_mpi.solve(**{"data": ROWS, "method": "nids"} | {keyword: [[Ellipsis]]})
        return str(refused.value).replace(keyword, "KEYWORD")

    flags = read_json(V2 / "flags.json")["solve"].split()
    flags = flags[flags.index("--problem=") : flags.index("--method=")]
    keywords = [flag.strip("-=").replace("-", "_") for flag in flags]
    unknown = refusal("no_such_keyword")
    assert [keyword for keyword in keywords if refusal(keyword) == unknown] == []


def test_every_setting_of_every_method_is_still_a_keyword():
    problem = dpdm_mpi.load(ROWS)
    for name in read_json(V2 / "runs.json"):
        stored = read_json(V2 / name / "summary.json")
        if name == stored["method"].replace("+", "-plus"):
            settings = stored["settings"]["method"]
            result = dpdm_mpi.solve(problem, method=stored["method"], tol=0, max_iter=1, **settings)
            assert settings.items() <= result.summary["settings"]["method"].items()


def test_an_input_error_names_its_setting():
    with pytest.raises(InputError) as refused:
        dpdm_mpi.solve(towards(1), np.zeros(2), tol=-1)
    assert refused.value.setting == "tol"


@dataclass
class State:
    x: np.ndarray


@dataclass(frozen=True)
class Inspector(Method):
    """Checks all that a method is offered, for f_i = ½‖x − 1‖² on the default ring."""

    name = "inspector"
    stride: float = parameter(AUTO, "the step", above=0, tune=True)
    count: int = parameter(1, "a whole number", at_least=1)

    def prepare(self, job):
        assert job.dim == 2 and job.memory > 0 and job.topology.sigma <= job.topology.rho
        curvature = job.curvature
        assert (curvature.smallest, curvature.typical, curvature.largest) == pytest.approx((1, 1, 1), rel=0.1)
        return self.filled(stride=0.5, count=7)

    def init(self, node):
        assert isinstance(node, Node) and node.v0.shape == node.x0.shape
        assert node.f.gradient(node.x0) == pytest.approx(node.x0 - 1)
        assert node.f.hessian(node.x0) == pytest.approx(np.eye(2), abs=1e-5)
        return State(node.x0.copy())

    def step(self, node, state):
        net, mine = node.net, np.full(2, float(node.rank))
        theirs = np.array(net.neighbors, float)
        mixed = net.self_weight * node.rank + net.weights @ theirs
        assert len(net.up) == len(theirs) and all(net.up)
        assert net.mix("mixed", mine) == pytest.approx(mixed)
        assert net.disagreement("apart", mine) == pytest.approx(node.rank - mixed)
        assert net.gather("rows", mine, exact=1)[:, 1] == pytest.approx(theirs)
        assert net.gather_scalar("numbers", float(node.rank)) == pytest.approx(theirs)
        assert net.scatter("blocks", np.outer(theirs, np.ones(2)))[:, 0] == pytest.approx(node.rank)
        state.x = state.x - self.stride * node.f.gradient(state.x)


@pytest.mark.mpi(min_size=2)
def test_a_users_method_is_offered_what_it_was():
    result = dpdm_mpi.solve(towards(1), np.zeros(2), method=Inspector(), tol=0, max_iter=2)
    assert result.x == pytest.approx(0.75)
    assert result.summary["settings"]["method"] == {"stride": 0.5, "count": 1}
    assert {"mixed", "apart", "rows", "numbers", "blocks"} <= result.summary["communication"][
        "by_kind"
    ].keys()


@dataclass(frozen=True)
class Averaging(Method):
    name = "averaging"

    def init(self, node):
        return State(node.x0.copy())

    def step(self, node, state):
        state.x = node.net.mix("x", state.x + 1)
        if node.term is not None:
            state.x = node.term.prox(state.x, 1.0)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("flag", "default", "options"),
    [
        ("stands_rounding", True, {"wire_bits": 8}),
        ("stands_loss", False, {"link_loss": 0.3}),
        ("takes_terms", False, {"bounds": (0, 0.5)}),
    ],
)
def test_a_class_flag_decides_where_a_users_method_may_run(flag, default, options):
    def solved(allowed):
        method = type("Flagged", (Averaging,), {flag: allowed})()
        return dpdm_mpi.solve(towards(1), np.zeros(2), method=method, tol=0, max_iter=2, **options)

    assert getattr(Averaging, flag) is default
    assert solved(True).x == pytest.approx(0.5 if "bounds" in options else 2, abs=0.05)
    with pytest.raises(InputError, match="averaging"):
        solved(False)


def test_the_other_members_of_a_method():
    method = Averaging()
    assert (method.centralized, method.takes_scaling, method.form()) == (False, False, "")
    assert callable(method.with_preset)


@pytest.mark.parametrize("name", ["ElasticNet", "Lasso", "LogisticRegression", "PoissonRegressor", "Ridge"])
def test_a_fitted_estimator_keeps_its_attributes(comm, name):
    X = np.random.default_rng(comm.rank).standard_normal((20, 2))
    y = np.arange(20) % 2
    model = getattr(estimators, name)(tol=1e-4).fit(X, y, sample_weight=np.ones(20))
    assert model.n_features_in_ == np.size(model.coef_) == 2 and np.size(model.intercept_) == 1
    assert model.n_iter_ == model.summary_["iterations"]
    assert model.predict(X).shape == (20,) and model.score(X, y) <= 1
    if name == "LogisticRegression":
        assert list(model.classes_) == [0, 1] and model.decision_function(X).shape == (20,)
        assert np.exp(model.predict_log_proba(X)) == pytest.approx(model.predict_proba(X))
