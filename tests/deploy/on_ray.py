"""What test_ray_serve.py runs inside its namespaces, in a folder that holds app/ and oracle.npz."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import grpc
import numpy as np
import pytest
import ray
import yaml
from ray import serve

import silentwood
from silentwood.parties import Client
from support.streams import RawStream, carry_batch

ADDRESS = "127.0.0.1:9000"
TOKEN = "a-token-for-this-test"
ROWS, MARGINS = np.load("oracle.npz").values()


def deploy(cluster, **options):
    """The shipped files, with a smaller cluster and less patience."""
    config = yaml.safe_load(Path("app/serve.yaml").read_text())
    (application,) = config["applications"]
    application["args"] |= {"insecure": True, "tokens": "tokens", "log_level": "debug", **options}
    (deployment,) = application["deployments"]
    deployment["ray_actor_options"]["num_cpus"] = 1
    deployment["autoscaling_config"] |= {
        "max_replicas": 2,
        "target_ongoing_requests": 1,
        "upscale_delay_s": 0,
        "look_back_period_s": 2,
        "metrics_interval_s": 1,
    }
    Path("app/serve.yaml").write_text(yaml.safe_dump(config))
    Path("app/tokens").write_text(f"ward-3 {TOKEN}\n")
    command = [sys.executable, "-c", "from ray.serve.scripts import cli; cli()"]
    command += ["run", "serve.yaml", "--working-dir", ".", "--non-blocking"]
    subprocess.run([*command, "--address", cluster.address_info["gcs_address"]], cwd="app", check=True)


def replicas():
    """How many there are in each state."""
    application = serve.status().applications["silentwood"]
    assert application.status != "DEPLOY_FAILED", application
    return Counter(application.deployments["Replica"].replica_states if application.deployments else {})


def wait_for(running):
    deadline = time.monotonic() + 300
    while replicas() != {"RUNNING": running}:
        assert time.monotonic() < deadline, serve.status()
        time.sleep(1)


def lines_of(log):
    """Ray renames a worker's log as that worker starts, before it has answered anything."""
    try:
        return log.read_text().splitlines()
    except FileNotFoundError:
        return []


def answered():
    """Queries by process id, from the replicas' own logs."""
    return Counter(
        int(log.stem.rpartition("-")[2])
        for log in Path("session_latest/logs").glob("worker-*.err")
        for line in lines_of(log)
        if line.startswith('{"time"') and json.loads(line).get("outcome") == "answered"
    )


def ask(remote, in_flight=1):
    """The number of rows that uploaded keys, and the replicas that answered."""
    before = answered()
    answers = list(remote.stream(remote.encode(ROWS), in_flight))
    np.testing.assert_allclose([answer.scores for answer in answers], MARGINS, atol=1e-5)
    assert (answered() - before).total() == len(ROWS)
    return sum(answer.key_bytes > 0 for answer in answers), set(answered() - before)


def connect():
    return silentwood.connect(ADDRESS, token=TOKEN, retry_for=300)


def tokens_are_checked():
    with pytest.raises(silentwood.RefusedError, match="token is missing or wrong"):
        silentwood.connect(ADDRESS, token="another-token")
    with grpc.insecure_channel(ADDRESS) as channel:
        assert RawStream(channel).status() == grpc.StatusCode.UNAUTHENTICATED


def load_adds_a_replica():
    deadline = time.monotonic() + 300
    with connect() as remote:
        while replicas().total() < 2:
            assert time.monotonic() < deadline, serve.status()
            ask(remote, in_flight=3)
    wait_for(running=2)


def clients_stay_and_spread():
    homes = set()
    for _ in range(24):
        with connect() as remote:
            uploads, servers = ask(remote)
        assert (uploads, len(servers)) == (1, 1)
        homes |= servers
        if len(homes) == 2:
            return
    raise AssertionError("every client went to one replica")


def batches_are_answered_and_spread():
    """The replica that lacks the keys shows itself by asking for them. Cancelled bookings free their room."""
    client = Client()
    with grpc.insecure_channel(ADDRESS) as channel:
        metadata = [("authorization", f"Bearer {TOKEN}")]
        greeting = client.greet()
        greeting.receive(next(RawStream(channel, metadata).send(greeting.start()).call))
        scores = carry_batch(channel, client, ROWS, metadata=metadata)
        np.testing.assert_allclose(scores, MARGINS[:, 0], atol=1e-5)
        next_steps = set()
        for _ in range(24):
            batch = client.ask_batch(client.encode(ROWS), size="full")
            call = RawStream(channel, metadata).send(batch.start()).call
            next(filter(None, map(batch.receive, call)))
            call.cancel()
            next_steps.add(batch.expected)
        assert not batch.route and next_steps == {"challenge", "accepted"}


def a_job_survives_its_replica():
    with connect() as remote:
        _, (home,) = ask(remote)
        answers = remote.stream(remote.encode(np.tile(ROWS, (2, 1))), in_flight=3)
        first = next(answers)
        os.kill(home, signal.SIGKILL)
        scores = [answer.scores for answer in (first, *answers)]
    np.testing.assert_allclose(scores, np.tile(MARGINS, (2, 1)), atol=1e-5)


def a_new_deployment_gives_only_decisions():
    serve.delete("silentwood")
    deploy(cluster, labels_only=True)
    with connect() as remote:
        assert remote.predict(ROWS).tolist() == MARGINS.argmax(axis=1).tolist()
        with pytest.raises(silentwood.InputError, match="only decisions"):
            remote.predict_raw(ROWS)


def no_log_holds_the_token():
    logs = [path for path in Path("session_latest/logs").rglob("*") if path.is_file()]
    assert logs
    assert not [path for path in logs if TOKEN.encode() in path.read_bytes()]


if __name__ == "__main__":
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert [name for _, name in socket.if_nameindex()] == ["lo"] and not routes, "Ray runs on loopback alone"
    cluster = ray.init(
        "local", num_cpus=2, include_dashboard=False, object_store_memory=200 << 20, _temp_dir=os.getcwd()
    )
    deploy(cluster)
    wait_for(running=1)
    for check in (
        tokens_are_checked,
        load_adds_a_replica,
        clients_stay_and_spread,
        batches_are_answered_and_spread,
        a_job_survives_its_replica,
        a_new_deployment_gives_only_decisions,
        no_log_holds_the_token,
    ):
        print(check.__name__, flush=True)
        check()
    ray.shutdown()
