import gc
import json

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from mdp_lp.cli import app

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or else every collection walks all that the libraries have imported


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in an empty folder, and check its exit status and that nothing escaped."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments])
        assert result.exception is None or isinstance(result.exception, SystemExit), result.exc_info
        assert result.exit_code == status, result.output
        return (
            json.loads(result.stdout) if "--json" in arguments else " ".join(result.output.split())
        )

    return run
