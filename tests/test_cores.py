"""The count of cores, under control groups as Docker, Kubernetes and systemd lay them out."""

import os

import pytest

from silentwood import cores

V1 = "- cgroup cgroup rw,cpu,cpuacct"
V2 = "shared:9 - cgroup2 cgroup2 rw,nsdelegate"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


def v2(folder, quota):
    return {f"{folder}/cpu.max": f"{quota} 100000\n"}


# The process's groups, the group at the top of the mount, the kind of mount, its files, and the count.
LAYOUTS = {
    "a container": ("0::/", "/", V2, v2(".", 200000), 2),
    "a unit": ("0::/system.slice/a.service", "/", V2, v2("system.slice/a.service", 250000), 3),
    "a slice above a looser unit": ("0::/a/b/c", "/", V2, v2("a", 50000) | v2("a/b/c", 400000), 1),
    "another's quota": ("0::/a", "/", V2, v2("a", "max") | v2("b", 100000) | v2("a/below", 100000), 8),
    "more than the affinity": ("0::/", "/", V2, v2(".", 6400000), 8),
    "a colon in a name": ("0::/cri:pod:1", "/", V2, v2("cri:pod:1", 300000), 3),
    "outside what is shown": ("0::/../other", "/", V2, v2(".", 100000), 8),
    "nested, version 1": (
        "4:cpu,cpuacct:/a/b\n3:cpuset:/c\n0::/c",
        "/",
        V1,
        v1("a", 200000) | v1("a/b", -1),
        2,
    ),
    "a container, version 1": ("4:cpu,cpuacct:/docker/1f", "/docker/1f", V1, v1(".", 400000), 4),
    "a unit in that": ("4:cpu:/docker/1f/u", "/docker/1f", V1, v1(".", 400000) | v1("u", 100000), 1),
    "no quota, version 1": ("4:cpu:/", "/", V1, v1(".", -1), 8),
    "a damaged quota below a sound one": ("0::/a", "/", V2, v2(".", 200000) | {"a/cpu.max": ""}, 2),
    "no groups": ("", "/", V2, {}, 8),
}


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_quota_over_the_process_counts(layout, tmp_path):
    groups, top, kind, files, expected = LAYOUTS[layout]
    mount = tmp_path / "control groups"
    for name, text in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(text)
    (tmp_path / "cgroup").write_text(groups + "\n")
    place = str(mount).replace(" ", "\\040")
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 sda rw\n2 1 0:9 {top} {place} rw {kind}\n")
    assert cores.usable_cores() == expected


def test_a_system_without_them_has_its_affinity():
    assert cores.usable_cores() == 8
