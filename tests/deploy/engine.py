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
PACKAGES = "python3-venv,iproute2"


def sh(*command, check=True, timeout=900, **settings):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, **settings
    )
    assert not (check and done.returncode), (
        f"{command}:\n{done.stdout[-2000:]}{done.stderr[-3000:]}"
    )
    return done


def docker(*arguments, **settings):
    return sh("docker", *arguments, **settings).stdout.strip()


def answers():
    return bool(shutil.which("docker")) and not sh("docker", "info", check=False).returncode


def compose_command():
    if not sh("docker", "compose", "version", check=False).returncode:
        return ["docker", "compose"]
    return ["docker-compose"] if shutil.which("docker-compose") else None


def can_make_base():
    return "BASE_IMAGE" in os.environ or (os.geteuid() == 0 and shutil.which("debootstrap"))


def base_image():
    """BASE_IMAGE if set. Else Debian with Python 3.11 and the pinned wheels, kept between runs."""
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
    """Tagged, so that its layers outlive any one Compose project."""
    tag = f"rzf-test-{target}"
    arguments = ["--target", target, "--build-arg", f"BASE_IMAGE={base}", "-t", tag]
    docker("build", "-f", "deploy/Dockerfile", *arguments, ".", cwd=ROOT)
    return tag


if __name__ == "__main__" and answers() and can_make_base():
    print(base_image())
