"""The set-up of docs/lab.md, with its own commands, on loopback."""

import contextlib
import re

import numpy as np

from bsnode.credentials import Credentials
from orchestrator import Testbed
from tests.deploy.engine import sh
from tests.processes import ROOT, TOKEN, needs, started

MANUAL = (ROOT / "docs/lab.md").read_text()
UNIT = (ROOT / "deploy/bsnode.service").read_text()
# The files in /etc/rzf, by the names that they had before the manual installed them.
INSTALLED = {"host.pem": "localhost.pem", "host.key": "localhost.key"}


def flags_of_the_unit(folder):
    """Return the flags of the unit's command, with its credentials as systemd would offer them."""
    credentials = folder / "credentials"
    credentials.mkdir()
    for name, file in re.findall(r"LoadCredential=(\w+):/etc/rzf/(\S+)", UNIT):
        (credentials / name).symlink_to(folder / INSTALLED.get(file, file))
    command = re.search(r"ExecStart=/opt/rzf/bin/bsnode (.*)", UNIT.replace("\\\n", ""))[1]
    command = command.replace("${CREDENTIALS_DIRECTORY}", str(credentials))
    return command.replace("$FLAGS", "--host localhost --port 0").split()


@needs("openssl")
def test_the_certificates_the_unit_and_the_table_make_a_lab(run, tmp_path):
    recipe = re.search(r"```sh\n(.*?)```", MANUAL, re.S)[1]
    sh("sh", "-ec", recipe.replace("tile-a tile-b rack", "localhost"), cwd=tmp_path)
    sh("openssl", "verify", "-x509_strict", "-CAfile", "ca.pem", "localhost.pem", cwd=tmp_path)
    (tmp_path / "lab.token").write_text(TOKEN)
    flags = flags_of_the_unit(tmp_path)

    with contextlib.ExitStack() as stack:
        daemons = [stack.enter_context(started("bsnode", *flags)) for _ in range(2)]
        urls = [daemon.stdout.readline().split()[-1] for daemon in daemons]
        first, second = (url.removeprefix("https://") for url in urls)
        (tmp_path / "hosts.csv").write_text(f"host,station\n{first},1\n{second},0\n")
        serve = stack.enter_context(
            started("rzf", "serve", *flags, "--hosts", tmp_path / "hosts.csv")
        )
        url = serve.stdout.readline().split()[-1]
        with Testbed(url, credentials=Credentials(TOKEN, str(tmp_path / "ca.pem"))) as testbed:
            result = testbed.run("paper-small", stations=2, users=2)

    assert [station["node"] for station in result.stations] == urls[::-1]
    assert np.array_equal(result.x, run("paper-small", stations=2, users=2).x)
    assert result.warnings == []
