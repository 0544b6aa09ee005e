"""Hadoop's real S3 client, against moto on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pyspark
import pytest

from netmotif_spark.common.home import cache_home
from netmotif_spark.engine.arrow_files import ArrowFileSystem
from netmotif_spark.engine.classic.jars import resolve
from netmotif_spark.engine.files import Files
from tests.helpers import SPEC, stop, wait_for

pytestmark = [pytest.mark.download, pytest.mark.java]
CREDENTIALS = {"aws_access_key_id": "made-up", "aws_secret_access_key": "made-up"}
# Two nights, a run that dies, the rerun that resumes it, and the reports rebuilt.
NIGHTS = """
import json, sys
from netmotif_spark import analyze
from netmotif_spark.estimators.motif import passes
from netmotif_spark.cli import main
from netmotif_spark.engine.classic.session import get_session

spec, spark = json.loads(sys.argv[1]), get_session(small_job=True)
first = analyze(spec, as_of="2026-03-01")
analyze(spec, as_of="2026-03-02")
add_errors, passes.add_errors = passes.add_errors, None
try:
    analyze(spec, as_of="2026-03-01")
except TypeError:
    passes.add_errors = add_errors
rerun = analyze(spec, as_of="2026-03-01")
runs, verdicts = (spark.read.load(f"{spec['output']}/{name}", "delta") for name in ("runs", "verdicts"))
print(json.dumps({
    "first": first.verdicts.estimate[0],
    "stored": {str(row.as_of): [row.run_id, row.estimate] for row in verdicts.collect()},
    "rerun": rerun.run_id,
    "reused": {row.run_id: json.loads(row.reused_stages) for row in runs.collect()},
}))
main(["report", spec["output"]])
"""


@pytest.fixture
def endpoint(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (tmp_path / "moto.log").open("w") as log:
        server = psutil.Popen(
            [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], stderr=log, stdout=log
        )
    try:
        wait_for(lambda: "Running on" in (tmp_path / "moto.log").read_text())
        yield f"http://127.0.0.1:{port}"
    finally:
        stop(server)


def s3_jars():
    hadoop = next(Path(pyspark.__path__[0], "jars").glob("hadoop-client-api-*.jar")).stem.rpartition("-")[2]
    folder = cache_home() / "jars" / f"hadoop-aws-{hadoop}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    groups = ("org.apache.hadoop_hadoop-aws", "software.amazon", "org.wildfly")
    assert folder.exists() or resolve([f"org.apache.hadoop:hadoop-aws:{hadoop}"], folder, groups)
    return f"{folder}/*"


def test_nights_reruns_resuming_and_reports_on_s3(endpoint, sample, tmp_path):
    import boto3
    from botocore.config import Config

    client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, config=Config(proxies={}), **CREDENTIALS)
    client.create_bucket(Bucket="lake")
    for name, frame in zip(("edges", "units"), sample, strict=True):
        client.put_object(Bucket="lake", Key=f"in/{name}/part-0.csv", Body=frame.to_csv(index=False))
    s3a = {
        "endpoint": endpoint,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "access.key": "made-up",
        "secret.key": "made-up",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    settings = {f"spark.hadoop.fs.s3a.{key}": value for key, value in s3a.items()}
    settings |= {"spark.driver.extraClassPath": s3_jars(), "spark.sql.shuffle.partitions": 2}
    (tmp_path / "spark-defaults.conf").write_text(
        "".join(f"{key} {value}\n" for key, value in settings.items())
    )
    places = {"edges": "s3a://lake/in/edges", "units": {"path": "s3a://lake/in/units", "treatment": "z"}}
    spec = SPEC | places | {"output": "s3a://lake/out", "tree": False, "replicates": 63}
    environment = os.environ | {"SPARK_CONF_DIR": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true"}
    done = subprocess.run(
        [sys.executable, "-c", NIGHTS, json.dumps(spec)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]

    printed, *pages = done.stdout.splitlines()
    found = json.loads(printed)
    assert found["first"] == pytest.approx(4, abs=0.12) and len(found["reused"]) == len(found["stored"]) == 2
    assert found["stored"]["2026-03-01"] == [found["rerun"], pytest.approx(found["first"], rel=1e-9)]
    assert found["reused"][found["rerun"]] == ["motifs", "egos", "friends", "replicates"]
    page = client.get_object(Bucket="lake", Key=pages[1].removeprefix("s3a://lake/"))["Body"].read().decode()
    assert "2026-03-02" in page and 'class="nights"' in page
    listed = client.get_paginator("list_objects_v2").paginate(Bucket="lake", Prefix="out/_netmotif/work/")
    files = [item["Key"] for part in listed for item in part["Contents"] if not item["Key"].endswith("/")]
    assert files and all("/graphs/" in key for key in files)


def test_a_client_with_no_java_reaches_s3_by_itself(endpoint, monkeypatch):
    import boto3

    boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **CREDENTIALS).create_bucket(
        Bucket="team"
    )
    variables = {"AWS_ENDPOINT_URL": endpoint, "AWS_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
    for name, value in (variables | {key.upper(): it for key, it in CREDENTIALS.items()}).items():
        monkeypatch.setenv(name, value)
    files, folder = Files(ArrowFileSystem()), "s3a://team/é [1] %20"
    assert files.children(folder) == [] and not files.exists(folder)
    files.write(f"{folder}/a/one.gz", b"0123456789")
    files.move(f"{folder}/a/one.gz", f"{folder}/a/two.gz")
    assert [(it.path, it.size) for it in files.matching(folder, "*/*.gz")] == [(f"{folder}/a/two.gz", 10)]
    assert (files.read(f"{folder}/a/two.gz", 99, 7), files.read(f"{folder}/a/two.gz", 2)) == (b"789", b"01")
    files.delete(f"{folder}/a")
    assert files.size(folder) == 0 and not files.exists(f"{folder}/a/two.gz")
