"""The options of an embedded Java. Any that the user sets win."""

import os
import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

# Without this, a collection that we ask for leaves the heap at its size.
RESIZE_ON_REQUEST = "-XX:+UseAdaptiveSizePolicyWithSystemGC"
USERS_VARIABLES = ("JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS", "_JAVA_OPTIONS")
# Keeps Java's optimising compiler to the code that runs once for each row. On Spark's planner, which a run
# passes through only a few hundred times, it would spend more than it saves.
ROW_CODE = Path(__file__).with_name("row_code.json")
COLLECTOR = re.compile(r"-XX:\+Use(Serial|Parallel|G1|Z|Shenandoah|Epsilon)GC")


def users_options(spark_defaults: Mapping[str, str]) -> list[str]:
    """The Java options that the user has set, in the environment or for Spark."""
    given = [os.environ.get(name, "") for name in USERS_VARIABLES]
    given.append(spark_defaults.get("spark.driver.defaultJavaOptions", ""))
    return [option.strip("'\"") for option in " ".join(given).split()]


def launcher_collectors(conf_folder: Path) -> list[str]:
    """Any that the files of Spark's own launcher name."""
    files = (conf_folder / name for name in ("spark-env.sh", "java-opts"))
    texts = (file.read_text("utf-8", "replace") for file in files if file.is_file())
    return [found[0] for text in texts for found in COLLECTOR.finditer(text)]


def users_heap(users: list[str]) -> str | None:
    """Spark always passes a size of its own, which would override theirs."""
    return next(
        (option.removeprefix("-Xmx") for option in reversed(users) if option.startswith("-Xmx")), None
    )


def java_options(small_job: bool, users: list[str]) -> str:
    """Ours, for a driver that we start, given the user's own."""
    options = [
        "-XX:+UseParallelGC",
        RESIZE_ON_REQUEST,
        "-XX:MetaspaceSize=400m",  # Or Java stops for a full collection whenever its classes outgrow it.
    ]
    if sys.platform == "linux":
        # Hadoop starts a chmod for every local file and folder that it makes.
        options += ["-XX:+UseTransparentHugePages", "-Djdk.lang.Process.launchMechanism=VFORK"]
    if small_job:  # The optimising compiler would cost more processor time than it saves.
        options += ["-XX:TieredStopAtLevel=1", "-XX:ReservedCodeCacheSize=256m"]
    elif ROW_CODE.is_file():  # In a zip it is not.
        directives = shlex.quote(f"-XX:CompilerDirectivesFile={ROW_CODE}")
        options += ["-XX:+UnlockDiagnosticVMOptions", directives, "-XX:+DisplayVMOutputToStderr"]
    taken = set(map(_subject, users))
    taken.discard("-XX:UnlockDiagnosticVMOptions")  # Ours may come first, and then needs it too.
    return " ".join(option for option in options if _subject(option) not in taken)


def _subject(option: str) -> str:
    """What it sets. Java refuses to start with two collectors."""
    return "the collector" if COLLECTOR.fullmatch(option) else re.sub(r"(?<=-XX:)[+-]|=.*", "", option)
