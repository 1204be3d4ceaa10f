"""However a study is run, it gives the same replicates."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.simulation import sharing
from jaxpeb.studies.execution.cluster import local_cluster
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import RemainingPieces
from jaxpeb.studies.storage.folder import Folder
from tests.helpers import TRUTH, command, counted

TOML = """
replicates = 3000
seed = 3
[truth]
model = "power-law+gamma"
lambda = 2
beta = 1.5
delta = [0.05, 0.5]
[design]
systems = 20
end = [10, { uniform = [5, 15] }]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(TOML)
    return path


@pytest.fixture(scope="module")
def serial(study):
    return peb.run_study(study, threads=1, out=study.parent / "serial").replicates()


def assert_same(serial, folder="out"):
    stored = pd.read_parquet(Path(folder) / "replicates").sort_values(
        ["scenario", "replicate"], ignore_index=True
    )
    pd.testing.assert_frame_equal(stored, serial, check_exact=True)


def snapshot(folder="out"):
    return {
        path: path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file() and path.suffix != ".lock"
    }


def launch(study, *more, **environment):
    line = [sys.executable, "-m", "jaxpeb", "study", str(study), "--out", "out", *more]
    return subprocess.Popen(line, env=os.environ | environment, stdout=subprocess.DEVNULL)


def test_threads_and_extension(study, serial):
    peb.run_study(study, replicates=1234, out="out", threads=5)
    result = peb.run_study(study, out="out", threads=5)
    assert_same(serial)
    assert {path.name for path in Path("out").glob("[!.]*")} == {
        "manifest.json",
        "summary.csv",
        "replicates",
    }
    pd.testing.assert_frame_equal(result.summary(), peb.run_study(study).summary(), rtol=1e-9)


def test_killed_and_resumed(study, serial):
    with launch(study, "--threads", "1") as process:
        while not list(Path("out/replicates").glob("*.parquet")):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert peb.load_study("out").missing
    assert not peb.run_study(study, out="out").missing
    assert_same(serial)


def test_full_disk_and_resumed(study, serial, monkeypatch):
    room = iter(range(4))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(peb.InputError, match=r"No space left.*resume"),
    ):
        patch.setattr(os, "fsync", fsync)
        peb.run_study(study, out="out", threads=1)
    assert len(list(Path("out/replicates").iterdir())) == 3
    peb.run_study(study, out="out")
    assert_same(serial)


def test_shards(study, serial, capsys):
    peb.run_study(study, out="out", shard="2/3")
    code, out, _ = command(capsys, "study out")
    assert code == 0
    assert "incomplete" in out
    assert "scenario 0: replicates 0 to 999" in out
    with launch(study, "--shard", "1/3") as one, launch(study, "--shard", "3/3") as other:
        assert one.wait() == other.wait() == 0
    assert_same(serial)
    assert len(pd.read_csv("out/summary.csv").query("replicates == 3000")) == 16


def test_small_scenarios_that_share_a_block_keep_their_replicates(study, serial, monkeypatch):
    calls = counted(monkeypatch, sharing, "sample_shared_block")
    shared = peb.run_study(study, replicates=700, threads=1)
    assert len(calls) == 2  # for four scenarios, of two designs
    expected = serial.query("replicate < 700").reset_index(drop=True)
    stored = peb.run_study(study, replicates=700, out="out").replicates()
    pd.testing.assert_frame_equal(stored, expected, check_exact=True)
    means = shared.summary().query("quantity == 'delta'")["mean"]
    assert means.tolist() == pytest.approx(expected.groupby("scenario")["delta"].mean().tolist())


@pytest.mark.parametrize(("scenarios", "shards"), [(1, 8), (3, 7), (100, 4)])
def test_every_shard_and_worker_gets_its_share_of_a_few_hundred_replicates(scenarios, shards):
    sizes = [20_480] * scenarios
    shares = [RemainingPieces(300, sizes, shard=(i + 1, shards)) for i in range(shards)]
    totals = [share.total for share in shares]
    assert sum(totals) == 300 * scenarios
    assert max(totals) - min(totals) <= scenarios
    assert not list(RemainingPieces(300, sizes, stored=[x for share in shares for x in share]))
    assert len(list(shares[0].in_at_least(12))) >= 12


def test_a_costly_study_has_short_pieces():
    def sizes(**options):
        truth = {"model": "power-law+gamma", **TRUTH}
        prepared = PreparedStudy(peb.Study(truth, peb.Design(20, 10.0), **options))
        return prepared.sizes_of_run(prepared.piece_sizes())[0]

    assert sizes(replicates=10**6) == 20_480
    assert sizes(replicates=10**6, tests="fit") < sizes(replicates=10**6, rates=True) < 5000
    assert sizes(replicates=3000, tests="heterogeneity-bootstrap") <= 3000 / 8


def test_several_devices():
    study = Path("study.toml")  # Equal ends need the fewest programs, which each device compiles.
    study.write_text(TOML.replace("[10, { uniform = [5, 15] }]", "10"))
    serial = peb.run_study(study, threads=1, out="serial").replicates()
    script = (
        "import sys, jaxpeb as peb; from jaxpeb.numerics.execution.compiling import held;"
        "peb.run_study(sys.argv[1], out='out'); assert "
        "len({key.device for key in held} - {None}) == 2"
    )
    # The other flags stay, since they decide the last bits.
    flags = {"XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", script, study], env=os.environ | flags, check=True)
    assert_same(serial)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_with_a_worker_killed_midway(study, serial):
    import psutil

    with local_cluster([{}] * 2) as cluster:
        victims = [next(iter(cluster.workers.values())).pid]
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {
            c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"
        }
        assert listening == {"127.0.0.1"}

        def kill_once(done, total):
            if done > total / 4 and victims:
                psutil.Process(victims.pop()).kill()

        peb.run_study(study, out="out", scheduler=cluster.scheduler_address, progress=kill_once)
    assert not victims
    assert_same(serial)


def test_another_study_or_writer_is_refused_and_the_folder_left_alone(study):
    result = peb.run_study(study, replicates=10, out="out")
    before = snapshot()
    with pytest.raises(peb.InputError, match="another study, which differs in its seed"):
        peb.run_study(study, replicates=10, seed=4, out="out")
    with Folder("out").writing(result._study, (1, 1)):
        for options in ({"replicates": 10}, {"replicates": 20}, {"replicates": 10, "shard": "1/2"}):
            with pytest.raises(peb.InputError, match=r"Another process.*delete .*\.lock"):
                peb.run_study(study, out="out", **options)
    assert snapshot() == before
    Path("other").mkdir()
    Path("other/thesis.tex").write_text("mine")
    with pytest.raises(peb.InputError, match="holds other files"):
        peb.run_study(study, out="other")
    assert [path.name for path in Path("other").iterdir()] == ["thesis.tex"]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_without_workers_says_so(study, monkeypatch):
    import distributed

    monkeypatch.setattr("jaxpeb.studies.execution.cluster.PATIENCE", 0.1)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        with pytest.raises(peb.JaxpebWarning, match="no worker yet"):
            peb.run_study(study, scheduler=cluster.scheduler_address)
        counts = iter([{"one": 1}])
        monkeypatch.setattr(distributed.Client, "nthreads", lambda _: next(counts, {}))
        with pytest.raises(peb.JaxpebError, match="no worker left"):
            peb.run_study(study, scheduler=cluster.scheduler_address)
