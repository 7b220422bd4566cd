import subprocess

import yaml

from tests.processes import BIN, ROOT

FOLDER = ROOT / "deploy/kubernetes"


def validate(*files):
    command = [BIN / "kubernetes-validate", "--strict", *files]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


def test_the_manifests_fit_the_kubernetes_schemas(tmp_path):
    names = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
    assert {*names, "kustomization.yaml"} == {path.name for path in FOLDER.iterdir()}
    done = validate(*(FOLDER / name for name in names))
    assert done.returncode == 0, done.stdout + done.stderr
    (tmp_path / "typo.yaml").write_text(
        (FOLDER / "station.yaml").read_text().replace("replicas", "replica")
    )
    assert validate(tmp_path / "typo.yaml").returncode


def test_prometheus_may_reach_the_metrics():
    rules = yaml.safe_load((FOLDER / "network-policy.yaml").read_text())["spec"]["ingress"]
    ports = [port["port"] for r in rules if "prometheus" in str(r["from"]) for port in r["ports"]]
    assert sorted(ports) == [8000, 8100]
