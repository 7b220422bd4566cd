"""Image sizes, and an idle station's memory."""

import time

from benchmarks.measuring import say
from tests.deploy import engine
from tests.deploy.engine import docker


def containers() -> None:
    if not (engine.answers() and engine.can_make_base()):
        print("skipped: needs Docker, and BASE_IMAGE=python:3.11-slim or debootstrap as root")
        return
    base = engine.base_image()
    images = {target: engine.build(target, base) for target in ("station", "orchestrator")}
    for target, image in images.items():
        ours, under = map(int, docker("inspect", "-f", "{{.Size}}", image, base).split())
        say(f"{target} image over its base, MB", (ours - under) / 1e6)
    container = docker("run", "-d", "--network", "none", images["station"])
    try:
        time.sleep(15)
        status = docker("exec", container, "grep", "VmRSS", "/proc/1/status")
    finally:
        docker("rm", "-f", container)
    say("idle station's resident memory, MB", int(status.split()[1]) * 1024 / 1e6, at_most=80)
