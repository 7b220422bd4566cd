"""The Docker engine, and a stand-in for the base image where none can be pulled."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = "python3-venv,iproute2,ethtool"


def sh(*command, check=True, timeout=900, **settings):
    """Run a command with no shell, and return the finished process. `check` asserts success."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, **settings
    )
    assert not (check and done.returncode), (
        f"{command}:\n{done.stdout[-2000:]}{done.stderr[-3000:]}"
    )
    return done


def docker(*arguments, **settings):
    """Run `docker` with these arguments, and return its output."""
    return sh("docker", *arguments, **settings).stdout.strip()


def answers():
    """Return whether Docker is installed and its engine is running."""
    if not shutil.which("docker"):
        return False
    return sh("docker", "info", check=False).returncode == 0


def compose_command():
    """Return the words that run Compose, as a plug-in or by itself, or None if it is missing."""
    if sh("docker", "compose", "version", check=False).returncode == 0:
        return ["docker", "compose"]
    if shutil.which("docker-compose"):
        return ["docker-compose"]
    return None


def can_make_base():
    """Return whether `base_image` can work: it is given an image, or can build one as root."""
    return "BASE_IMAGE" in os.environ or (os.geteuid() == 0 and shutil.which("debootstrap"))


def base_image():
    """Return the tag of the image that ours are built on: BASE_IMAGE, if that is set.

    Else it is Debian with Python 3.11 and the pinned wheels, built here and kept between runs.
    """
    if "BASE_IMAGE" in os.environ:
        return os.environ["BASE_IMAGE"]
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = ROOT / "constraints.txt"
    digest = hashlib.sha256(pins.read_bytes() + f"{needs}{PACKAGES}".encode())
    tag = f"rzf-test-base:{digest.hexdigest()[:12]}"
    if not docker("images", "-q", tag):
        with tempfile.TemporaryDirectory() as folder:
            root = Path(folder, "root")
            sh("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", root)
            shutil.rmtree(root / "var/cache/apt/archives")
            wheels = ["--only-binary=:all:", "--python-version=3.11", "-d", root / "wheels"]
            sh(sys.executable, "-m", "pip", "download", *wheels, "-c", pins, "setuptools", *needs)
            (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
            sh("tar", "-C", root, "-cf", Path(folder, "root.tar"), ".")
            path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
            docker("import", "--change", path, Path(folder, "root.tar"), tag)
    return tag


def build(target, base):
    """Build a target of our Dockerfile. Its tag makes its layers outlive any Compose project."""
    tag = f"rzf-test-{target}"
    arguments = ["--target", target, "--build-arg", f"BASE_IMAGE={base}", "-t", tag]
    docker("build", "-f", "deploy/Dockerfile", *arguments, ".", cwd=ROOT)
    return tag


if __name__ == "__main__" and answers() and can_make_base():
    print(base_image())
