"""The README's examples, the installed package, and the image's files."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import get_args

import pytest

from docs import generate
from netmotif_spark import __version__
from netmotif_spark.common.home import cache_home
from netmotif_spark.common.result_names import CheckName
from netmotif_spark.spec.loading import read_yaml
from tests.helpers import delta, one, run_cli

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()


def blocks(language, page=README):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def commands_in(page):
    lines = (line for block in blocks("sh", page) for line in block.replace("\\\n", "").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("netmotif ")]


@pytest.mark.slow
def test_the_readme_examples_run(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_cli(capsys, "simulate", "--out", "netmotif-demo", "--units", 3000)[0] == 0
    Path("spec.yaml").write_text(blocks("yaml")[0])
    commands = commands_in(README)
    assert len(commands) >= 2
    for command in commands:
        status, out, _ = run_cli(capsys, *command)
        assert status == 0 and "A full launch would change y" in out
    variables = {}
    exec(blocks("python")[0], variables)
    assert variables["result"].run_id in set(delta(tmp_path / "results", "estimates").run_id)


@pytest.mark.slow
def test_the_tutorial_runs_as_written(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tutorial = (ROOT / "docs/tutorial.md").read_text()
    last_night, second_night, _, planned, _, decided = (
        run_cli(capsys, *command)[1] for command in commands_in(tutorial)
    )
    assert blocks("yaml", tutorial)[0] in Path("netmotif-example/spec.yaml").read_text()
    printed = last_night, second_night, planned, planned, decided
    assert all(block.strip() in out for block, out in zip(blocks("text", tutorial), printed, strict=True))


@pytest.mark.slow
def test_the_guide_to_ramps_runs_as_written(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    guide = (ROOT / "docs/how-to/ramps.md").read_text()
    _, ramp = (run_cli(capsys, *command)[1] for command in commands_in(guide))
    assert "The effect differs between the phases" in " ".join(ramp.split())
    assert Path(ramp.split("Report: ")[1].strip()).read_text().count('class="ramp"') == 2
    verdict = one(delta(tmp_path / "netmotif-ramp", "verdicts"))
    assert verdict["ci_lower"] < 2 < verdict["ci_upper"]
    assert len(delta(tmp_path / "netmotif-ramp", "phases")) == 16


@pytest.mark.slow
def test_the_guide_to_two_stages_runs_as_written(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    guide = (ROOT / "docs/how-to/two-stage.md").read_text()
    _, planned, _, decided = (run_cli(capsys, *command)[1] for command in commands_in(guide))
    assert "128 clusters in two stages" in planned and "direct effect, at a saturation of 50%" in decided
    assert blocks("yaml", guide)[0] in Path("netmotif-stages/spec.yaml").read_text()
    assert 'class="saturations"' in Path(decided.split("Report: ")[1].strip()).read_text()


@pytest.mark.slow
def test_the_guide_to_holdouts_runs_as_written(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    guide = (ROOT / "docs/how-to/holdout.md").read_text()
    example, plan, cluster, launched = commands_in(guide)
    run_cli(capsys, *example)
    subprocess.run(blocks("sh", guide)[0].splitlines()[1], shell=True, check=True)
    planned = run_cli(capsys, *plan)[1]
    assert "Make 200 clusters" in planned and "of the spillover" in planned
    said = run_cli(capsys, *cluster)[2]
    assert all(line in said for line in blocks("yaml", guide)[0].splitlines())
    assert "What the launches were worth" in run_cli(capsys, *launched)[1]


def test_links_and_paths_in_the_docs_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w-]", "", title.replace(" ", "-")) for title in titles], anchor
        for path in re.findall(r"`((?:netmotif_spark|conf|tests|docs)/[\w./-]+)`", page.read_text()):
            assert (ROOT / path).exists(), f"{page.name}: {path}"


def test_the_reference_is_what_the_code_says():
    for name in generate.PAGES:
        assert (generate.REFERENCE / name).read_text() == generate.page(name), "Run python -m docs.generate"
    described = (generate.REFERENCE / "checks.md").read_text()
    assert [name for name in get_args(CheckName) if f"`{name}`" not in described] == []


@pytest.mark.slow
def test_a_wheel_built_from_a_git_url_runs_the_demo_outside_the_checkout(tmp_path):
    def run(*command, **options):
        done = subprocess.run(
            list(map(str, command)),
            capture_output=True,
            text=True,
            cwd=options.pop("cwd", tmp_path),
            **options,
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done

    clone, site = tmp_path / "clone", tmp_path / "site"
    shutil.copytree(ROOT / "netmotif_spark", clone / "netmotif_spark")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    for step in ("init -q", "add -A", "-c user.name=test -c user.email=test@example.invalid commit -qm copy"):
        run("git", *step.split(), cwd=clone)
    run(
        sys.executable,
        "-m",
        "uv",
        "pip",
        "install",
        "--python",
        sys.executable,
        "--no-deps",
        "--target",
        site,
        f"git+{clone.as_uri()}",
    )
    shutil.rmtree(clone)
    # A file where the folder would go stops even root from caching beside the source.
    (site / "netmotif_spark/kernels/__pycache__").write_text("")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    assert (
        str(site)
        in run(sys.executable, "-c", "import netmotif_spark as n; print(n.__file__)", env=environment).stdout
    )
    done = run(site / "bin/netmotif", "demo", "--units", 3000, env=environment)
    assert "The true effect" in done.stdout and all(
        line.startswith(("[simulated", "Simulated")) for line in done.stderr.splitlines()
    )
    assert len(list((tmp_path / "netmotif-demo/reports").glob("*.html"))) == 2


def test_the_image_is_installed_by_its_own_user():
    dockerfile = (ROOT / "docker/Dockerfile").read_text()
    as_user = dockerfile.split("\nUSER 1000:1000\n")[1]
    assert [
        line.split()[1].split("/source/")[1]
        for line in as_user.splitlines()
        if line.startswith(("RUN", "USER"))
    ] == ["docker/install.sh"]
    assert "docker/install.sh" in (ROOT / ".ci/run").read_text() and os.access(
        ROOT / "docker/install.sh", os.X_OK
    )
    services = read_yaml(ROOT / "docker/compose.yaml")["services"]
    assert set(services) == {"demo", "tests"}
    for service in services.values():
        assert (ROOT / "docker" / service["build"]["context"] / service["build"]["dockerfile"]).is_file()


@pytest.mark.slow
@pytest.mark.java
def test_the_entrypoint_starts_a_command_a_driver_or_an_executor(tmp_path):
    def enter(*arguments, **variables):
        path = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "SPARK_LOCAL_IP": "127.0.0.1",
        }
        command = [ROOT / "docker/entrypoint.sh", *arguments]
        done = subprocess.run(
            command, env=os.environ | path | variables, cwd=tmp_path, capture_output=True, text=True
        )
        return done.stdout + done.stderr

    assert enter("--version").strip() == __version__
    (tmp_path / "job.py").write_text(
        "from netmotif_spark.engine.classic.session import get_session; print(get_session().version, 'ready')"
    )
    options = [
        "--master",
        "local[1]",
        "--conf",
        "spark.ui.enabled=false",
        "--conf",
        "spark.driver.host=127.0.0.1",
    ]
    assert " ready" in enter("driver", *options, "job.py", SPARK_DRIVER_BIND_ADDRESS="127.0.0.1")
    pod = {"MEMORY": "512m", "ID": "1", "POD_NAME": "pod", "POD_IP": "127.0.0.1", "CORES": "1"}
    variables = {f"SPARK_EXECUTOR_{name}": value for name, value in pod.items()}
    with socket.socket() as no_driver:  # Ours, and not listening: the executor gets as far as calling it.
        no_driver.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{no_driver.getsockname()[1]}"
        variables |= {
            "SPARK_DRIVER_URL": f"spark://CoarseGrainedScheduler@{address}",
            "SPARK_APPLICATION_ID": "app",
        }
        # A job's settings may move the cache, and the jars must still be the image's own.
        variables |= {"NETMOTIF_IMAGE_HOME": str(cache_home()), "NETMOTIF_HOME": str(tmp_path / "moved")}
        said = enter(
            "executor", SPARK_RESOURCE_PROFILE_ID="0", SPARK_JAVA_OPT_0="-XX:TieredStopAtLevel=1", **variables
        )
    assert f"Failed to connect to /{address}" in said and "Fetching" not in said
