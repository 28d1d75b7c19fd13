"""What was released works with today's code. `make check-release` installs each release and runs these."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

RELEASES = ["0.1.0", "0.2.0"]
# The pages that hold Python examples, each with the first release in which it does.
PAGES = {"README.md": "0.1.0", "docs/pipelines.md": "0.2.0"} | {
    f"docs/{name}.md": "0.1.0"
    for name in ("clustering", "embedding", "inputs", "models", "python-api", "simulation")
}
TOKEN = "a-token-of-both-releases"
ROWS = 3
CROSSED = [("released", "today"), ("today", "released")]

SURFACE = """
import inspect, json, sys, typer.main
import silentwood as s
from silentwood import cli, parties, simulations
from silentwood.transport import servicer

def flags(command, name):
    found = [f"{name} {flag}" for each in command.params for flag in each.opts + each.secondary_opts]
    below = getattr(command, "commands", {}).items()
    return found + [flag for sub, each in below for flag in flags(each, f"{name} {sub}")]

surface = {flag: [] for flag in flags(typer.main.get_command(cli._application("")), "silentwood")}
surface |= {name: [] for name in s.__all__}
calls = s.load, s.serve, s.connect, s.connect_async, s.cluster, simulations.simulate
for call in (*calls, parties.Client, parties.Server, servicer.Servicer):
    given = [p for p in inspect.signature(call).parameters.values() if p.kind != p.VAR_KEYWORD]
    surface[call.__name__] = [p.name for p in given if p.kind != p.KEYWORD_ONLY]
    surface |= {f"{call.__name__}({p.name}=)": [] for p in given if not p.name.startswith("_")}
json.dump(surface, sys.stdout)
"""


class Installation:
    """Runs Python in a folder, with today's package or with the one that is installed in `ahead`."""

    def __init__(self, folder, ahead=None):
        self.folder = folder
        self.environment = {**os.environ, "SILENTWOOD_TOKEN": TOKEN, "SILENTWOOD_TOKENS": f"ward {TOKEN}"}
        if ahead:
            self.environment["PYTHONPATH"] = str(ahead)

    def run(self, *arguments):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=self.folder, env=self.environment, capture_output=True, text=True)

    def python(self, *arguments):
        done = self.run(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def predict(self, address, *arguments):
        return self.python("-m", "silentwood", "predict", "--server", address, *arguments)

    def digest(self, address):
        report = self.python("-m", "silentwood", "inspect", "--server", address)
        return re.search(r"digest\W+([0-9a-f]{16,})", report)[1]

    @contextmanager
    def serve(self, *arguments):
        command = [sys.executable, "-m", "silentwood", "serve", *arguments, "--listen", "127.0.0.1:0"]
        with subprocess.Popen(
            command, cwd=self.folder, env=self.environment, stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                line = server.stdout.readline()
                assert line.startswith("listening on ")
                yield line.split()[-1]
            finally:
                server.terminate()


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    folder = request.config.getoption("--releases")
    if folder is None:
        pytest.skip("needs --releases=FOLDER: see `make check-release`")
    return (folder / request.param).resolve(strict=True)


def since(first, release):
    if RELEASES.index(release.name) < RELEASES.index(first):
        pytest.skip(f"new in {first}")


@pytest.fixture(scope="module")
def versions(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    both = {"released": Installation(folder, release / "installed"), "today": Installation(folder)}
    for name, installation in both.items():
        source = installation.python("-c", "import silentwood.parties as p; print(p.__file__)")
        assert Path(source).is_relative_to(release) == (name == "released")
    return both


@pytest.fixture(scope="module")
def native(versions):
    """Each model's own margins for rows.csv. The release's `train` makes one, with its class labels."""
    import lightgbm
    import xgboost

    folder, random = versions["released"].folder, np.random.default_rng(0)
    frame = pd.DataFrame({"age": random.normal(size=300).round(2), "dose": random.normal(size=300).round(2)})
    frame["ward"] = pd.Categorical(random.choice(["east", "north", "west"], 300))
    target = frame.age + frame.dose + (frame.ward == "north")
    frame.loc[::5, "dose"] = np.nan
    frame.assign(state=np.where(target > 0.3, "ill", "well")).to_csv(folder / "data.csv", index=False)
    frame[:ROWS].to_csv(folder / "rows.csv", index=False)

    train = ["train", "data.csv", "--label", "state", "--rounds", 3, "--depth", 3, "--output", "trained.json"]
    versions["released"].python("-m", "silentwood", *train)
    trained = xgboost.Booster(model_file=folder / "trained.json")
    wide = lightgbm.LGBMRegressor(n_estimators=3, num_leaves=6, verbose=-1).fit(frame, target)
    wide.booster_.save_model(folder / "lightgbm.txt")
    return {
        "trained.json": trained.inplace_predict(frame[:ROWS], predict_type="margin"),
        "lightgbm.txt": wide.predict(frame[:ROWS]),
    }


@pytest.fixture(scope="module")
def address(versions, native):
    """The address of a version's server for a model, started when it is first wanted."""
    running = {}

    def find(version, *arguments):
        if (version, arguments) not in running:
            running[version, arguments] = servers.enter_context(versions[version].serve(*arguments))
        return running[version, arguments]

    with ExitStack() as servers:
        yield find


def column(output, index):
    return [row[index] for row in csv.reader(io.StringIO(output))][1:]


@pytest.mark.parametrize(("client", "server"), CROSSED)
@pytest.mark.parametrize("model", ["trained.json", "lightgbm.txt"])
def test_either_client_gets_the_native_margins_from_the_other_server(
    versions, native, address, client, server, model
):
    output = versions[client].predict(address(server, model), "rows.csv", "--raw")
    np.testing.assert_allclose(np.array(column(output, -1), float), native[model], atol=1e-5)


@pytest.mark.parametrize("server", ["today", "released"])
def test_a_released_key_file_is_used_as_it_is_and_the_output_is_the_same(versions, native, address, server):
    folder, place = versions["today"].folder, address(server, "trained.json")
    keys, stats = folder / f"{server}.keys", folder / "stats.jsonl"
    before = versions["released"].predict(place, "rows.csv", "--keys", keys)
    written = keys.read_bytes()
    assert versions["today"].predict(place, "rows.csv", "--keys", keys, "--stats", stats) == before
    assert column(before, 0) == ["well" if margin > 0 else "ill" for margin in native["trained.json"]]
    assert [json.loads(line)["key_bytes"] for line in stats.read_text().splitlines()] == [0] * ROWS
    assert keys.read_bytes() == written


@pytest.mark.parametrize(("client", "server"), CROSSED)
def test_a_released_pin_holds_when_either_side_is_upgraded_and_still_covers_batches(
    release, versions, native, address, client, server
):
    since("0.2.0", release)
    pin = versions["released"].digest(address("released", "trained.json"))
    stats = versions[client].folder / f"{client}.batches"
    options = ["--raw", "--bulk", "--expect", pin, "--batch-stats", stats]
    output = versions[client].predict(address(server, "trained.json"), "rows.csv", *options)
    np.testing.assert_allclose(np.array(column(output, -1), float), native["trained.json"], atol=1e-5)
    (batch,) = map(json.loads, stats.read_text().splitlines())
    assert batch["rows"] == ROWS and batch["bytes_sent"] > 3 * 13e6, (
        "a full batch, as the pin covers no other"
    )


@pytest.mark.parametrize("budget", ["5000", "20000"])
def test_a_released_client_meets_a_budget_as_before_and_takes_the_digest_that_is_shown_for_it(
    release, versions, native, address, budget
):
    since("0.2.0", release)
    released, today = versions["released"], versions["today"]
    places = [address(version, "trained.json", "--budget", budget) for version in ("released", "today")]
    inspect = ["-m", "silentwood", "inspect", "--server"]
    pin = re.search(r"digest for 0\.2 +(\w+)", today.python(*inspect, places[1]))[1]
    reports = [released.python(*inspect, place, "--expect", pin).replace(place, "") for place in places]
    assert reports[0] == reports[1]
    if budget == "20000":
        for client, place in (today, places[0]), (released, places[1]):
            predict = ["-m", "silentwood", "predict", "rows.csv", "--server", place, "--bulk"]
            client.python(*predict)
            assert "3616 left" in client.run(*predict).stderr


@pytest.mark.parametrize("model", ["trained.json", "lightgbm.txt"])
def test_a_released_client_is_greeted_as_its_own_server_greets_it(release, versions, address, model):
    since("0.2.0", release)
    reports = [
        versions["released"].python("-m", "silentwood", "inspect", "--server", place).replace(place, "")
        for place in (address("released", model), address("today", model))
    ]
    assert "digest" in reports[0] and "mark" in reports[0]
    assert reports[0] == reports[1]


def test_a_released_key_file_of_several_sets_is_used_as_it_is(release, versions, native, address):
    since("0.2.0", release)
    folder, place = versions["today"].folder, address("today", "trained.json")
    keys, stats = folder / "several.keys", folder / "several.jsonl"
    ways = [["rows.csv", "--keys", keys, way] for way in ("--no-bulk", "--bulk")]
    before = [versions["released"].predict(place, *way) for way in ways]
    written = keys.read_bytes()
    ways[1] += ["--batches", "full"]  # So few rows would now take a short batch, with keys of its own.
    for way, output in zip(ways, before, strict=True):
        assert versions["today"].predict(place, *way, "--stats", stats) == output
        assert [json.loads(line)["key_bytes"] for line in stats.read_text().splitlines()] == [0] * ROWS
    assert keys.read_bytes() == written


def test_a_job_that_a_release_left_unfinished_is_finished_today(release, versions, native, address):
    since("0.2.0", release)
    output = versions["today"].folder / "unfinished.csv"
    job = ["rows.csv", "--keep", "ward", "--in-flight", 1]
    with versions["released"].serve("trained.json", "--budget", "1") as place:
        predict = ["-m", "silentwood", "predict", "--server", place, "--retry-for", 0]
        assert versions["released"].run(*predict, *job, "-o", output).returncode == 1
    assert len(output.read_text().splitlines()) == 2

    place, stats = address("today", "trained.json"), output.with_suffix(".jsonl")
    versions["today"].predict(place, *job, "-o", output, "--resume", "--stats", stats)
    assert output.read_text() == versions["released"].predict(place, *job)
    assert len(stats.read_text().splitlines()) == ROWS - 1


@pytest.mark.parametrize("deciding", [["--labels-only"], ["--bands", "0.5", "--band-names", "ill,well"]])
def test_a_released_client_of_decisions_is_told_to_upgrade_and_the_key_file_serves_both(
    release, versions, native, address, deciding
):
    released, today = versions["released"], versions["today"]
    scores, decisions = address("today", "trained.json"), address("today", "trained.json", *deciding)
    refused = released.run("-m", "silentwood", "predict", "rows.csv", "--server", decisions, "--raw")
    assert refused.returncode == 1 and not refused.stdout
    assert "decisions" in refused.stderr and "upgrade" in refused.stderr

    keys, stats = today.folder / f"keys{deciding[0]}", today.folder / "deciding.jsonl"
    before = released.predict(scores, "rows.csv", "--keys", keys)
    assert today.predict(decisions, "rows.csv", "--keys", keys).split() == ["prediction", *column(before, 0)]
    assert today.predict(scores, "rows.csv", "--keys", keys, "--stats", stats) == before
    assert [json.loads(line)["key_bytes"] for line in stats.read_text().splitlines()] == [0] * ROWS
    if release.name != "0.1.0":  # Which reads no file of several sets.
        assert released.predict(scores, "rows.csv", "--keys", keys) == before


@pytest.mark.parametrize("formula", ["age = years - 50", "prediction = 2 * prediction"])
def test_a_released_client_of_formulas_is_told_to_upgrade(versions, native, address, formula):
    released, today = versions["released"], versions["today"]
    place = address("today", "lightgbm.txt", "--derive", formula)
    rows = pd.read_csv(today.folder / "rows.csv")
    rows.assign(years=rows.age + 50).to_csv(today.folder / "years.csv", index=False)
    refused = released.run("-m", "silentwood", "predict", "years.csv", "--server", place)
    assert refused.returncode == 1 and not refused.stdout
    assert "formulas" in refused.stderr and "upgrade" in refused.stderr
    ours = np.array(column(today.predict(place, "years.csv"), -1), float)
    np.testing.assert_allclose(
        ours, native["lightgbm.txt"] * (1 + formula.startswith("prediction")), atol=1e-5
    )


def test_every_released_flag_and_parameter_is_still_there(versions):
    released, today = (json.loads(versions[name].python("-c", SURFACE)) for name in ("released", "today"))
    assert "silentwood serve --pad-to" in released
    assert not released.keys() - today.keys()
    assert {name: today[name][: len(positional)] for name, positional in released.items()} == released


@pytest.mark.parametrize("page", PAGES)
def test_the_released_examples_run_on_todays_code(release, page, tmp_path):
    since(PAGES[page], release)
    text = (release / "source" / page).read_text("utf-8")
    examples = re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    assert examples
    (tmp_path / "examples.py").write_text("\n".join(examples), "utf-8")
    Installation(tmp_path).python("examples.py")


def test_the_released_pipe_example_runs_on_todays_code(release, tmp_path):
    private, native = Installation(tmp_path).python(release / "source/examples/pipe.py").splitlines()
    assert private.split(":")[1].strip() == native.split(":")[1].strip()
