"""Builds the image, and runs both services of docker/compose.yaml in it, with the tests cut to a few.

It uses Docker where an engine answers. Otherwise it needs root, buildah and mmdebstrap, and builds on a
Debian base of its own, since such a machine seldom reaches a registry of images.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

COMPOSE = Path(__file__).absolute().parents[1] / "docker/compose.yaml"
FEW_TESTS = "-n 0 tests/test_layers.py tests/engine/test_setup.py"
# With no passwd entry, as on Kubernetes. The build itself runs the demo as the image's own user.
USERS = {"demo": "54321:54321"}
# The keys of a service that are followed without an engine. Any other must be taught here first.
FOLLOWED = {"build", "image", "command", "entrypoint", "working_dir", "network_mode", "volumes"}
CERTIFICATES = "/usr/local/share/ca-certificates"
BUNDLE = "/etc/ssl/certs/ca-certificates.crt"
WITHOUT_NETWORK = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True)


def ask(*command: object) -> str:
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def engine_answers() -> bool:
    return (
        bool(shutil.which("docker"))
        and not subprocess.run(["docker", "info"], capture_output=True).returncode
    )


def with_docker(services: dict[str, Any]) -> None:
    compose = ["docker", "compose", "--project-name", f"netmotif-ci-{os.getpid()}", "--file", COMPOSE]
    try:
        run(*compose, "build", next(iter(services)))
        for name in services:
            user = ["--user", USERS[name]] if name in USERS else []
            run(*compose, "run", "--rm", *user, "--env", f"PYTEST_ADDOPTS={FEW_TESTS}", name)
    finally:
        run(*compose, "down", "--volumes")


class Buildah:
    """With all of its storage in one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        storage = ["--root", folder / "storage", "--runroot", folder / "run", "--storage-driver", "vfs"]
        self.command = ["env", "BUILDAH_ISOLATION=chroot", "buildah", *storage]

    def make_base(self) -> str:
        """Debian with Python, from this machine's own Debian mirror, and trusting what this machine does."""
        root = self.folder / "base"
        mirrors = ask("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian")
        packages = "--include=python3,python3-venv,ca-certificates"
        run("mmdebstrap", "--quiet", "--variant=minbase", packages, "bookworm", root, *mirrors.split()[:1])
        if os.path.isdir(CERTIFICATES):
            shutil.copytree(CERTIFICATES, f"{root}{CERTIFICATES}", dirs_exist_ok=True)
            run("chroot", root, "update-ca-certificates")
        container = ask(*self.command, "from", "scratch")
        run(*self.command, "add", "--quiet", container, root, "/")
        variables = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG=C.UTF-8"]
        variables += [f"SSL_CERT_FILE={BUNDLE}", f"PIP_CERT={BUNDLE}"]
        run(*self.command, "config", *(f"--env={it}" for it in variables), container)
        run(*self.command, "commit", "--quiet", "--rm", container, "localhost/netmotif-base")
        return "localhost/netmotif-base"

    def build(self, service: dict[str, Any], base: str) -> None:
        context = (COMPOSE.parent / service["build"]["context"]).resolve()
        options = ["--pull-never", "--build-arg", f"BASE={base}", "--tag", service["image"]]
        run(*self.command, "bud", *options, "--file", context / service["build"]["dockerfile"], context)

    def start(self, image: str) -> tuple[str, dict[str, Any]]:
        """A container, and the image's own settings."""
        config = json.loads(ask(*self.command, "inspect", "--type", "image", image))["OCIv1"]["config"]
        return ask(*self.command, "from", "--pull-never", image), config

    def run_service(self, name: str, service: dict[str, Any], container: str, config: dict[str, Any]) -> None:
        if unknown := set(service) - FOLLOWED:
            raise SystemExit(f"{__file__} does not follow the keys {sorted(unknown)} of compose.yaml.")
        options = [f"--env=PYTEST_ADDOPTS={FEW_TESTS}", f"--user={USERS.get(name, config['User'])}"]
        options.append(f"--workingdir={service.get('working_dir', config['WorkingDir'])}")
        for volume in service.get("volumes", ()):
            source, target = volume.split(":")
            # As Docker does, a new volume starts as a copy of the image's folder, with its owner and mode.
            run("cp", "--archive", ask(*self.command, "mount", container) + target, self.folder / source)
            options.append(f"--volume={self.folder / source}:{target}")
        # buildah runs no entrypoint of its own accord.
        command = [*service.get("entrypoint", config["Entrypoint"]), *service["command"]]
        isolated = WITHOUT_NETWORK if service.get("network_mode") == "none" else []
        run(*isolated, *self.command, "run", *options, container, "--", *command)


def with_buildah(services: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # The image's user must reach its files.
        buildah, first = Buildah(Path(folder)), next(iter(services.values()))
        buildah.build(first, buildah.make_base())
        container, config = buildah.start(first["image"])
        for name, service in services.items():
            buildah.run_service(name, service, container, config)


if __name__ == "__main__":
    listed = YAML(typ="safe").load(COMPOSE)["services"]
    (with_docker if engine_answers() else with_buildah)(listed)
    print(f"The image ran its services: {', '.join(listed)}.")
