"""A client that is installed alone predicts, and says what anything else needs. See `make check-client`."""

import subprocess

import numpy as np
import pytest

import silentwood
from silentwood.installation import BEYOND_A_CLIENT

ADVICE = "which a client's installation leaves out: run `pip install .`"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("client")


@pytest.fixture(scope="module")
def run(request, folder):
    venv = request.config.getoption("--client")
    if venv is None:
        pytest.skip("needs --client=VENV: see `make check-client`")

    def run(program, *arguments, status=0):
        command = [venv.resolve() / "bin" / program, *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def served(run, folder):
    """A server's address, and XGBoost's margins for rows.csv."""
    import pandas as pd
    import xgboost

    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)).round(2), columns=["age", "dose"])
    model = xgboost.XGBClassifier(n_estimators=3, max_depth=2).fit(frame, frame.age > frame.dose)
    model.save_model(folder / "model.json")
    frame[:4].to_csv(folder / "rows.csv", index=False)
    frame[:4].to_parquet(folder / "rows.parquet")
    frame[:4].to_excel(folder / "rows.xlsx", index=False)
    with silentwood.serve(silentwood.load(model), "127.0.0.1:0") as server:
        yield server.address, model.predict(frame[:4], output_margin=True)


def test_it_has_none_of_the_servers_packages(run):
    script = f"from importlib.util import find_spec; print(*filter(find_spec, {list(BEYOND_A_CLIENT)}))"
    assert run("python", "-c", script).stdout == "\n"
    assert "predict" in run("silentwood", "--help").stdout


@pytest.mark.parametrize("way", ["--no-bulk", "--bulk"])
def test_it_predicts_from_csv(run, served, way):
    lines = run("silentwood", "predict", "rows.csv", "--server", served[0], "--raw", way).stdout.split()
    np.testing.assert_allclose(np.array(lines[1:], float), served[1], atol=1e-5)


def test_it_inspects_a_server_and_predicts_from_python(run, served):
    assert "dose" in run("silentwood", "inspect", "--server", served[0]).stdout
    script = (
        "import numpy; from silentwood import *\n"
        f"with connect({served[0]!r}) as remote:\n"
        "    print(*remote.predict_raw(numpy.loadtxt('rows.csv', delimiter=',', skiprows=1)[:1]))"
    )
    assert float(run("python", "-c", script).stdout) == pytest.approx(served[1][0], abs=1e-5)


@pytest.mark.parametrize(
    "command",
    [
        "demo",
        "compile",
        "serve model.json --listen 127.0.0.1:0",
        "inspect model.json",
        "train rows.csv --label age --output out.json",
        "cluster model.json --train rows.csv --validation rows.csv --label age --output out.json",
        "simulate model.json rows.csv --link relay",
        "bench kernels",
        "predict rows.parquet --server {}",
        "predict rows.xlsx --server {}",
    ],
)
def test_a_command_that_needs_more_says_what_to_install(run, served, command):
    said = run("silentwood", *command.format(served[0]).split(), status=1).stderr
    assert "Traceback" not in said and ADVICE in said.splitlines()[-1], said


@pytest.mark.parametrize(
    "call",
    [
        "silentwood.serve(silentwood.load('model.json'), '127.0.0.1:0')",
        "silentwood.cluster('model.json', None, None)",
        "from silentwood.simulations import simulate; simulate('model.json', [[0, 0]], link='relay')",
    ],
)
def test_a_function_that_needs_more_says_what_to_install(run, served, call):
    assert ADVICE in run("python", "-c", f"import silentwood; {call}", status=1).stderr.splitlines()[-1]
