"""Finds, and if need be fetches, the Delta and GraphFrames jars that match the installed packages."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from zipfile import is_zipfile

import javaproperties
from filelock import FileLock

from netmotif_spark.common.errors import SetupError
from netmotif_spark.common.home import cache_home

SPARK_LINES = ("4.0", "4.1", "4.2")
JAR_VERSIONS = {"delta-spark": "4.4.1", "graphframes-py": "0.12.3"}
# The other dependencies are versions of what Spark already ships.
NEEDED_GROUPS = ("io.delta", "io.graphframes", "io.unitycatalog")
MAVEN_CENTRAL = (
    '<ivysettings><settings defaultResolver="maven"/>'
    '<resolvers><ibiblio name="maven" m2compatible="true"/></resolvers></ivysettings>'
)
INSTALL_JAVA = (
    "Install Java 17 or 21 (such as the package openjdk-17-jre-headless), or point JAVA_HOME at it. "
    "To do without Java, run: pip install 'netmotif-spark[sail]'"
)


def spark_line(spark_version: str) -> str:
    """Gives Spark's major.minor version, which the Delta jar must match."""
    line = ".".join(spark_version.split(".")[:2])
    if line not in SPARK_LINES:
        raise SetupError(
            f"There is no Delta package here for Spark {spark_version}. Use Spark {', '.join(SPARK_LINES)}, "
            "or a later one on a platform that brings its own Delta."
        )
    return line


def installed(package: str) -> str:
    """A platform may provide Spark and the jars with no record of them that pip can see."""
    if package == "pyspark":
        from pyspark.version import __version__

        return __version__
    try:
        return version(package)
    except PackageNotFoundError:
        return JAR_VERSIONS[package]


def coordinates(spark_version: str | None = None) -> list[str]:
    """Maven's, of the Delta and GraphFrames jars that fit the installed packages."""
    line = spark_line(spark_version or installed("pyspark"))
    return [
        f"io.delta:delta-spark_{line}_2.13:{installed('delta-spark')}",
        f"io.graphframes:graphframes-spark4_2.13:{installed('graphframes-py')}",
    ]


def find_java() -> tuple[str, int]:
    """The Java that Spark will run, and its major version."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        raise SetupError(
            f"Java was not found {f'under JAVA_HOME={home}' if home else 'on the PATH'}. {INSTALL_JAVA}"
        )
    said = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    found = re.search(r'version "(?:1\.)?(\d+)', said)
    if not found or int(found[1]) < 17:
        raise SetupError(f"{java} is {f'Java {found[1]}' if found else 'not working'}. {INSTALL_JAVA}")
    return java, int(found[1])


def conf_folder() -> Path:
    """Where Spark looks for the user's settings."""
    return Path(
        os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", os.devnull), "conf")
    )


def spark_defaults() -> dict[str, str]:
    """The user's own spark-defaults.conf."""
    file = conf_folder() / "spark-defaults.conf"
    listed = javaproperties.loads(file.read_text("utf-8", "replace") if file.is_file() else "")
    return {key: value.strip() for key, value in listed.items()}


def jar_folder() -> Path:
    """Where the jars for these versions are cached."""
    return (
        cache_home()
        / "jars"
        / "_".join(installed(name) for name in ("pyspark", "delta-spark", "graphframes-py"))
    )


def cached_jars() -> list[Path]:
    """Empty until they have been fetched."""
    return sorted(jar_folder().glob("*.jar"))


def are_sound(jars: list[Path]) -> bool:
    """Whether the two that are asked for are there, and none is cut short."""
    wanted = ("{1}-{2}.jar".format(*coordinate.split(":")) for coordinate in coordinates())
    return all(map(is_zipfile, jars)) and all(any(jar.name.endswith(it) for jar in jars) for it in wanted)


def ensure_jars() -> list[Path]:
    """Fetches them if they are missing or damaged."""
    if not are_sound(cached_jars()):
        try:
            jar_folder().parent.mkdir(parents=True, exist_ok=True)
            with FileLock(jar_folder().parent / "fetch.lock"):
                if not are_sound(cached_jars()):
                    _fetch()
        except OSError as error:
            raise SetupError(f"Cannot keep the jars in {cache_home()}: {error}. Set NETMOTIF_HOME.") from None
    return cached_jars()


def _fetch() -> None:
    print("Fetching the Delta and GraphFrames jars (once)...", file=sys.stderr)
    if not resolve(coordinates(), jar_folder(), NEEDED_GROUPS):
        raise SetupError(
            f"Could not fetch {' and '.join(coordinates())}. Check the network, or set "
            "spark.jars.ivySettings in spark-defaults.conf to use a mirror. Offline, run "
            f"`netmotif doctor --fetch` on a connected machine and copy its jars to {jar_folder()}."
        )
    if not are_sound(cached_jars()):
        raise SetupError(f"A jar in {jar_folder()} is damaged, and is none that netmotif fetches. Remove it.")


def resolve(packages: list[str], folder: Path, groups: tuple[str, ...]) -> bool:
    """Puts these packages' jars in a folder, with those of their dependencies that are in `groups`."""
    from pyspark.find_spark_home import _find_spark_home

    ivy = next(Path(_find_spark_home(), "jars").glob("ivy-*.jar"))
    wanted = "".join(
        '<dependency org="{}" name="{}" rev="{}" conf="default->default"/>'.format(*coordinate.split(":"))
        for coordinate in packages
    )
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        module, central, kept = (Path(scratch, name) for name in ("ivy.xml", "settings.xml", "kept"))
        module.write_text(
            '<ivy-module version="2.0"><info organisation="netmotif" module="jars"/>'
            f"<dependencies>{wanted}</dependencies></ivy-module>"
        )
        central.write_text(MAVEN_CENTRAL)
        settings = spark_defaults().get("spark.jars.ivySettings", str(central)).removeprefix("file://")
        options = ["-settings", settings, "-ivy", "ivy.xml", "-cache", "cache", "-types", "jar"]
        retrieve = ["-retrieve", "all/[organisation]_[artifact]-[revision].[ext]"]
        done = subprocess.run(
            [find_java()[0], "-jar", str(ivy), *options, *retrieve],
            cwd=scratch,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            return False
        kept.mkdir()
        for jar in Path(scratch, "all").iterdir():
            if jar.name.startswith(groups):
                jar.rename(kept / jar.name)
        if not folder.exists():  # In one step, so that no run finds only some of them
            kept.replace(folder)
            return True
        for jar in kept.iterdir():
            jar.replace(folder / jar.name)
    return True
