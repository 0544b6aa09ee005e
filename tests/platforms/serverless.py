"""A real Spark Connect server on loopback, behind a gate that refuses what serverless compute refuses."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
import psutil
import pyspark
from pyspark.sql.connect import proto

from netmotif_spark.engine.classic.capabilities import DELTA
from netmotif_spark.engine.classic.jars import ensure_jars
from tests.helpers import stop, wait_for

FIVE = ("shuffle.partitions", "session.timeZone", "ansi.enabled", "files.maxPartitionBytes")
ALLOWED = {f"spark.sql.{name}" for name in (*FIVE, "legacy.timeParserPolicy")}
STREAMED_ANSWERS = ("ExecutePlan", "ReattachExecute")
ANY_SIZE = [("grpc.max_receive_message_length", 128 << 20), ("grpc.enable_http_proxy", 0)]


@contextmanager
def connect_server(folder, has_delta=True, **variables):
    """Yields its process and its port. It has no GraphFrames."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.connect.progress.reportInterval": "200ms",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.warehouse.dir": folder / "warehouse",
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
    }
    if has_delta:
        jars = (str(jar) for jar in ensure_jars() if "graphframes" not in jar.name)
        settings |= DELTA | {"spark.driver.extraClassPath": os.pathsep.join(jars)}
    command = [Path(pyspark.__file__).with_name("bin") / "spark-submit", "--master", "local[2]"]
    command += ["--driver-memory", "3g", *(f"--conf={key}={value}" for key, value in settings.items())]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable} | variables
    environment.pop("SPARK_CONNECT_MODE_ENABLED", None)
    with (folder / "server.log").open("w") as log:
        server = psutil.Popen(command, env=environment, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
    try:
        wait_for(lambda: _answers(port) or server.poll() is not None)
        assert server.poll() is None, (folder / "server.log").read_text()[-3000:]
        yield server, port
    finally:
        stop(server)


def _answers(port):
    with socket.socket() as caller:
        return caller.connect_ex(("127.0.0.1", port)) == 0


def _forbidden(method, request):
    if method == "Config":
        operation = proto.ConfigRequest.FromString(request).operation
        return {*(pair.key for pair in operation.set.pairs), *operation.unset.keys} - ALLOWED
    if method == "AnalyzePlan":
        return {proto.AnalyzePlanRequest.FromString(request).WhichOneof("analyze")} & {"persist"}
    if method == "ExecutePlan":
        command = proto.ExecutePlanRequest.FromString(request).plan.command
        return {command.WhichOneof("command_type")} & {"checkpoint_command"}
    return {method} & {"CloneSession"}


class Gate(grpc.GenericRpcHandler):
    """Passes every call on as it is, but those that it refuses, which it also lists."""

    def __init__(self, port):
        self.channel = grpc.insecure_channel(f"127.0.0.1:{port}", ANY_SIZE)
        self.refused = []

    def service(self, call):
        method = call.method.rpartition("/")[2]

        def answers(request, context):
            if method != "AddArtifacts" and (forbidden := _forbidden(method, request)):
                self.refused += forbidden
                context.abort(grpc.StatusCode.PERMISSION_DENIED, f"CONFIG_NOT_AVAILABLE: {forbidden}")
            try:
                if method in STREAMED_ANSWERS:
                    yield from self.channel.unary_stream(call.method)(request)
                else:
                    send = self.channel.stream_unary if method == "AddArtifacts" else self.channel.unary_unary
                    yield send(call.method)(request)
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata())
                context.abort(error.code(), error.details())

        if method == "AddArtifacts":
            return grpc.stream_stream_rpc_method_handler(answers)
        return grpc.unary_stream_rpc_method_handler(answers)


@contextmanager
def gate_before(port):
    """Yields the gate, and its address."""
    gate = Gate(port)
    server = grpc.server(ThreadPoolExecutor(40), [gate], options=ANY_SIZE)
    own_port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield gate, f"sc://127.0.0.1:{own_port}"
    finally:
        server.stop(0)
